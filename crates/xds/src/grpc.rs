//! gRPC's message framing, directly on hyper's bodies.
//!
//! tonic encodes a message once for each stream, into a buffer that the stream then keeps. With
//! thousands of streams that all get the same table, those copies would be most of the operator's
//! memory. Here a message is a list of shared [`Bytes`], and an idle stream holds no buffer.

use bytes::{Buf, BufMut, Bytes, BytesMut};
use hitlane_daemon::causes;
use http_body::Body;
use http_body_util::BodyExt;
use prost::Message;
use tonic::{Code, Status};

pub const ADS: &str =
    "/envoy.service.discovery.v3.AggregatedDiscoveryService/StreamAggregatedResources";
pub const LRS: &str = "/envoy.service.load_stats.v3.LoadReportingService/StreamLoadStats";
pub const PURGES: &str = "/hitlane.v1.Purges/HandOver";
pub const CONTENT_TYPE: &str = "application/grpc";

/// A compression flag and a big-endian length.
const PREFIX: usize = 5;

/// One framed message.
pub fn frame(message: &impl Message) -> Bytes {
    frame_head(message, 0)
}

/// One framed message whose remaining fields are already encoded. Protocol buffers that are
/// concatenated decode as one.
pub fn frame_with(message: &impl Message, mut encoded: Vec<Bytes>) -> Vec<Bytes> {
    let rest = encoded.iter().map(Bytes::len).sum();
    encoded.insert(0, frame_head(message, rest));
    encoded
}

fn frame_head(message: &impl Message, rest: usize) -> Bytes {
    let head = message.encode_to_vec();
    let mut framed = BytesMut::with_capacity(PREFIX + head.len());
    framed.put_u8(0);
    // A length that does not fit is past every reader's limit, and is refused there.
    framed.put_u32(u32::try_from(head.len() + rest).unwrap_or(u32::MAX));
    framed.put_slice(&head);
    framed.freeze()
}

/// The messages that arrive on one stream.
pub struct Inbox<B> {
    body: B,
    partial: BytesMut,
    limit: usize,
}

impl<B> Inbox<B>
where
    B: Body<Data = Bytes> + Unpin,
    B::Error: std::error::Error,
{
    /// Reads `body`, refusing any message longer than `limit` bytes.
    pub fn new(body: B, limit: usize) -> Self {
        Self {
            body,
            partial: BytesMut::new(),
            limit,
        }
    }

    pub fn set_limit(&mut self, limit: usize) {
        self.limit = limit;
    }

    /// The next message, or `None` at the stream's orderly end. Safe to cancel.
    pub async fn next<M: Message + Default>(&mut self) -> Result<Option<M>, Status> {
        loop {
            if let Some(message) = self.take_message()? {
                return M::decode(message)
                    .map(Some)
                    .map_err(|error| Status::invalid_argument(error.to_string()));
            }
            let Some(frame) = self.body.frame().await else {
                return if self.partial.is_empty() {
                    Ok(None)
                } else {
                    Err(Status::data_loss("the stream ended inside a message"))
                };
            };
            match frame
                .map_err(|error| Status::unavailable(causes(&error)))?
                .into_data()
            {
                Ok(data) => self.partial.put(data),
                Err(frame) => frame.trailers_ref().map_or(Ok(()), check_status)?,
            }
        }
    }

    fn take_message(&mut self) -> Result<Option<Bytes>, Status> {
        let Some(mut prefix) = self.partial.get(..PREFIX) else {
            return Ok(None);
        };
        if prefix.get_u8() != 0 {
            return Err(Status::unimplemented(
                "compressed messages are not supported",
            ));
        }
        let length = prefix.get_u32() as usize;
        if length > self.limit {
            return Err(Status::resource_exhausted(format!(
                "a message of {length} bytes is over the limit of {}",
                self.limit
            )));
        }
        if self.partial.len() < PREFIX + length {
            return Ok(None);
        }
        let message = self
            .partial
            .split_to(PREFIX + length)
            .freeze()
            .slice(PREFIX..);
        if self.partial.is_empty() {
            // Let the allocation go with the message.
            self.partial = BytesMut::new();
        }
        Ok(Some(message))
    }
}

/// Fails if the headers or trailers carry a gRPC error.
pub fn check_status(headers: &http::HeaderMap) -> Result<(), Status> {
    match Status::from_header_map(headers) {
        Some(status) if status.code() != Code::Ok => Err(status),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;

    use futures::executor::block_on;
    use http_body::Frame;
    use http_body_util::StreamBody;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn read(bytes: &[u8], chunk: usize, limit: usize) -> Result<Vec<String>, Status> {
        let frames = bytes
            .chunks(chunk)
            .map(|chunk| Ok::<_, Infallible>(Frame::data(Bytes::copy_from_slice(chunk))));
        let mut inbox = Inbox::new(StreamBody::new(futures::stream::iter(frames)), limit);
        std::iter::from_fn(|| block_on(inbox.next()).transpose()).collect()
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn messages_survive_any_chunking(messages: Vec<String>, chunk in 1..64usize) {
            let bytes: Vec<u8> = messages.iter().flat_map(frame).collect();
            prop_assert_eq!(read(&bytes, chunk, 1024).unwrap(), messages);
        }
    }

    #[test]
    fn a_long_message_is_refused_from_its_prefix() {
        let error = read(&[0, 0, 0, 4, 1], 5, 1024).unwrap_err();
        assert_eq!(error.code(), Code::ResourceExhausted);
    }

    #[test]
    fn a_cut_or_compressed_message_is_an_error() {
        assert_eq!(
            read(&[0, 0, 0, 0, 2, 10], 5, 9).unwrap_err().code(),
            Code::DataLoss
        );
        assert_eq!(
            read(&[1, 0, 0, 0, 0], 5, 9).unwrap_err().code(),
            Code::Unimplemented
        );
    }
}
