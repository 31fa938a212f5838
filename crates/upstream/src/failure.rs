//! Why an attempt gets no response.

use std::{io, time::Duration};

use hitlane_daemon::causes;
use hitlane_routing::health::{Cause, Fault};
use rustix::io::Errno;

/// Why one attempt got no response.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// Nothing was sent, so any request may go elsewhere.
    #[error("cannot connect: {0}")]
    Connect(io::Error),
    /// The request may have been acted on.
    #[error("the connection broke before a response: {}", causes(.0))]
    Broken(io::Error),
    /// The request may have been acted on.
    #[error("its response is not valid HTTP: {0}")]
    Malformed(String),
    /// The request may have been acted on. The connection had been idle, so its member is not to blame.
    #[error(
        "it closed the connection as the request went out, and this request cannot be sent twice"
    )]
    Stale,
    /// The request may have been acted on.
    #[error("no response within timeouts.response ({0:?})")]
    Timeout(Duration),
    /// The purge may have been acted on.
    #[error("no response within purge.timeout ({0:?})")]
    PurgeTimeout(Duration),
    /// The request was taken from a member that will not answer it.
    #[error("it hangs")]
    Hung,
    /// The object's fault, so every member would give the same.
    #[error("the response's head is over {MAX_HEAD_BYTES} bytes, or has too many lines")]
    HeadTooLarge,
    /// The request may have been acted on.
    #[error("it switched to a protocol that was not asked for")]
    UnaskedUpgrade,
    /// The client's fault.
    #[error("the request's body was cut short, malformed or stalled")]
    Upload,
}

impl Failure {
    /// What routing needs to know of it.
    pub fn fault(&self) -> Fault {
        match self {
            Self::Connect(error) => Fault::Unreachable(cause_of(error)),
            Self::Broken(_) | Self::Malformed(_) | Self::UnaskedUpgrade => Fault::Broken,
            Self::Stale => Fault::Stale,
            Self::Timeout(_) | Self::PurgeTimeout(_) => Fault::TimedOut,
            Self::Hung => Fault::Hung,
            Self::HeadTooLarge => Fault::HeadTooLarge,
            Self::Upload => Fault::Upload,
        }
    }
}

/// What a failure to connect says of the member. `None` if this process has run out of something.
pub(crate) fn cause_of(error: &io::Error) -> Option<Cause> {
    use io::ErrorKind::{HostUnreachable, NetworkUnreachable, TimedOut};
    match Errno::from_io_error(error) {
        Some(Errno::MFILE | Errno::NFILE | Errno::ADDRNOTAVAIL) => None,
        _ if matches!(
            error.kind(),
            TimedOut | HostUnreachable | NetworkUnreachable
        ) =>
        {
            Some(Cause::Silent)
        }
        _ => Some(Cause::Refusing),
    }
}

/// The largest head of a request or a response, which is also the most that a connection buffers.
pub const MAX_HEAD_BYTES: usize = 64 << 10;
