//! What the operator and the sidecar both need as processes: logs, listeners and TLS.

mod accept;
mod backoff;
mod limits;
mod logs;
mod memory;
pub mod tls;

pub use accept::{Listener, accept};
pub use backoff::Backoff;
pub use limits::{ConnectionLimit, raise_file_limit};
pub use logs::{LogFormat, causes};
pub use memory::release_free_memory;
