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
pub mod intervals;
pub mod key;
pub mod line;
mod lyapunov;
pub mod moves;
mod order;
pub mod plan;
pub mod purge;
pub mod report;
mod request;
pub mod response;
pub mod router;
pub mod settings;
pub mod signal;
pub mod sizing;
mod slots;
pub mod steering;
pub mod stripes;
pub mod table;
mod version;
pub mod waiting;

pub use address::{Address, PoolName};
pub use control::Control;
pub use exchange::Exchange;
pub use intervals::Intervals;
pub use key::Key;
pub use plan::{Allocation, MemberSpec, Phase, Plan};
pub use report::{Counts, Report};
pub use request::{Request, RequestKind};
pub use response::Response;
pub use router::{Inspection, MemberId, Route, Router};
pub use settings::Settings;
pub use signal::CacheStatus;
pub use steering::Steering;
pub use table::{Member, Table, TableSpec};

/// A moment, in milliseconds. A [`Plan`] outlives its process, so [`Control`] counts from the Unix
/// epoch. A [`Router`] takes any clock that does not run backwards.
pub type Millis = u64;

/// The length of `duration` in whole milliseconds.
pub fn millis(duration: std::time::Duration) -> Millis {
    u64::try_from(duration.as_millis()).unwrap_or(u64::MAX)
}
