//! Why a pool misses, what it would hit at other sizes, and which size it should have.
//!
//! ```text
//!  client                         operator
//!  Sample ──────────► report ─► Sizer ─► Model (Stack, Lifetimes) ─► Tally ─► Calibration ─► Estimate ─► Autoscaler
//!  Detective ─► Culprits ─┘
//!      └─► Top
//! ```
//!
//! The sample is that of "Efficient MRC Construction with SHARDS": every client reports the objects whose hash
//! begins with the same number of zeros.

mod advice;
mod autoscaler;
mod calibration;
mod culprits;
mod detective;
mod estimate;
mod fetch;
mod lifetimes;
mod model;
mod rates;
mod sample;
mod scan;
mod sizer;
mod stack;
mod tally;
mod top;

pub use advice::{MIN_GAIN, advise};
pub use autoscaler::{Autoscaler, Limits, Motive, Step};
pub use culprits::{Blame, Cause, Culprits};
pub use detective::Detective;
pub use estimate::{Culprit, Estimate, Given, Misses, State};
pub use fetch::Fetch;
pub use sample::{MAX_SAMPLES, Sample, SampleBuffer, Sampled, class};
pub(crate) use sizer::Sizer;
pub use top::{Costs, Top};
