//! Keeps reads small. hyper doubles a connection's buffer whenever a read fills it, and a peer that
//! then stalls would hold all of that.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf};

/// One byte short of the buffer that hyper is to settle on. A longer head still grows it.
pub(crate) const READ_BYTES: u64 = (16 << 10) - 1;

/// A stream that gives at most [`READ_BYTES`] bytes a read.
pub(crate) struct CappedReads<T>(pub(crate) T);

impl<T: AsyncRead + Unpin> AsyncRead for CappedReads<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut (&mut self.0).take(READ_BYTES)).poll_read(cx, buf)
    }
}

#[cfg(test)]
mod tests {
    use http_body_util::BodyExt;
    use hyper::{body::Incoming, server::conn::http1, service::service_fn};
    use hyper_util::rt::TokioIo;

    use super::*;

    /// The most that hyper has buffered of an upload that was all there to be read.
    async fn largest_frame<T: AsyncRead + Unpin>(wrap: fn(io::Cursor<Vec<u8>>) -> T) -> usize {
        let head = b"PUT / HTTP/1.1\r\nContent-Length: 1000000\r\n\r\n";
        let client = wrap(io::Cursor::new([&head[..], &vec![0; 1_000_000]].concat()));
        let largest = &std::cell::Cell::new(0);
        let service = service_fn(|mut request: http::Request<Incoming>| async move {
            while let Some(frame) = request.frame().await {
                largest.set(largest.get().max(frame?.into_data().unwrap().len()));
            }
            hyper::Result::Ok(http::Response::new(String::new()))
        });
        let io = TokioIo::new(tokio::io::join(client, tokio::io::sink()));
        http1::Builder::new()
            .half_close(true)
            .serve_connection(io, service)
            .await
            .unwrap();
        largest.get()
    }

    #[tokio::test]
    async fn hypers_buffer_grows_unless_reads_are_capped() {
        assert!(largest_frame(|stream| stream).await > 100_000);
        assert_eq!(largest_frame(CappedReads).await as u64, READ_BYTES);
    }
}
