//! The one HTTP client that speaks to members: the proxy, the agent and the operator all use it.
//!
//! ```text
//! Upstreams (a table's) ─► Upstream ─► an idle connection, or Dialer ─► Connection ─► Socket
//! ```
//!
//! A connection has no task of its own: whoever has borrowed it drives it.

pub mod agent;
mod check;
mod connection;
mod decoder;
mod dial;
mod failure;
mod header_case;
mod peer;
mod pooled;
mod purge;
mod request;
mod response;
mod set;
mod socket;
mod upload;

pub use connection::{Connection, Stream};
pub use dial::{Dialing, Reach, TlsError};
pub use failure::{Failure, MAX_HEAD_BYTES};
pub use header_case::HeaderCaseMap;
pub use peer::Upstream;
pub use pooled::{Gathered, PooledConnection};
pub use request::{Outgoing, encode};
pub use response::ResponseHead;
pub use set::Upstreams;
pub use socket::Socket;
pub use upload::Upload;
