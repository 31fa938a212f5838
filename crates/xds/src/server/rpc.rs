//! The server's half of a streaming call.

use bytes::Bytes;
use tonic::Status;

/// A call's next message, in pieces. An error ends the call, with `Code::Ok` if all went well.
pub type Reply = Result<Vec<Bytes>, Status>;

/// The server's half of a streaming call.
pub trait Rpc: Send + 'static {
    /// Called only when the client has room for a message, so that nothing queues up for one that
    /// has stopped reading.
    fn next(&mut self) -> impl Future<Output = Reply> + Send;
}
