//! When a client takes a member out of use, and puts it back.
//!
//! Clients' requests only raise suspicion: a slow or failed one may be the origin's doing, or one
//! object's. To tell, it takes requests of Hitlane's own. A *ping* is one that the cache answers by
//! itself. A *probe* goes through to the origin, and is compared with another member's.

mod comparison;
mod fault;
mod health_check;
mod member;

pub use comparison::{Comparison, Next, Party, Probed};
pub use fault::{Cause, Fault};
pub use health_check::{HealthCheck, Step};
pub use member::{Health, Overdue, patience};
