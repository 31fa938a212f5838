//! What the operator and the sidecar both need as processes: logs, listeners and TLS.

mod accept;
mod limits;
mod logs;
mod memory;
pub mod tls;

pub use accept::{Listener, accept};
pub use limits::{ConnectionLimit, raise_file_limit};
pub use logs::{LogFormat, causes};
pub use memory::release_free_memory;
