//! Stripes: a large object is read in aligned ranges, each a content with an owner of its own.
//!
//! ```text
//! request ─► Read ─► the first stripe's response ─► Opening ─► Download ─► a Piece for each stripe
//!                                                      └─ Fallback: the request goes as it came
//! ```
//!
//! Every read begins at the first stripe, which has the URL's ordinary owner. That gives a small object
//! in one request, and gives all ranges of a large one the same version to be held against.

mod download;
mod fallback;
mod headers;
mod layout;
mod memory;
pub mod purge;
mod range;
mod read;
mod retry;
mod route;
mod window;

pub use download::{Download, Piece};
pub use fallback::Fallback;
pub use headers::{HEADER, MEASURE, PLAIN, REFRESH, STEP, extent, label, range_header};
pub(crate) use layout::Layouts;
pub use layout::{Evidence, Observation, SliceMismatch, Watch};
pub use memory::Memory;
pub use read::{Opening, Read};
pub use retry::{Next, Retries, Trouble};
pub use route::decide;
pub use window::Window;
