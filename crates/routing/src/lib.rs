//! Every routing decision of Hitlane. There is no I/O here: time and randomness are arguments,
//! so the operator, the proxy and the simulator all run the same code.
//!
//! ```text
//!  operator side                          client side
//!  MemberSpec ─► Control ─► Plan ─► Table ─► Router ◄─► Exchange ◄─ Request, Response
//!                   ▲                          │  ▲
//!                   └──────── Report ──────────┘  └─► HealthCheck ◄─ pings, probes
//! ```

pub mod address;
pub mod budget;
pub mod control;
pub mod exchange;
pub mod fill;
pub mod fuzzy;
mod hash;
pub mod health;
pub mod key;
pub mod members;
pub mod plan;
pub mod purge;
pub mod report;
mod request;
pub mod response;
pub mod route;
mod router;
mod select;
pub mod settings;
pub mod signal;
pub mod sizing;
mod slots;
pub mod stripes;
pub mod table;
mod time;
pub mod vetting;
pub mod waiting;

pub use address::{Address, PoolName};
pub use control::Control;
pub use exchange::Exchange;

pub use key::Key;
pub use plan::{Allocation, MemberSpec, Phase, Plan};
pub use report::{Counts, Report, TrafficReport};
pub use request::{Request, RequestKind};
pub use response::Response;
pub use route::{Inspection, Route};
pub use router::Router;
pub use settings::Settings;
pub use signal::CacheStatus;

pub use table::{Member, MemberId, Table, TableSpec, intervals::Intervals, steering::Steering};
pub use time::{MAX_REPORT_INTERVAL, Millis, millis, report_interval};
