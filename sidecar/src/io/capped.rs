//! Keeps reads small. hyper doubles a connection's buffer whenever a read fills it, and a peer that
//! then stalls would hold all of that.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll},
};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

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

impl<T: AsyncWrite + Unpin> AsyncWrite for CappedReads<T> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use http_body_util::{BodyExt, Empty};
    use hyper_util::rt::TokioIo;
    use tokio::io::AsyncWriteExt;

    use super::*;

    /// The most that hyper has buffered of a body that was all there to be read.
    async fn largest_frame<T>(wrap: fn(tokio::io::DuplexStream) -> T) -> usize
    where
        T: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let (near, mut far) = tokio::io::duplex(2 << 20);
        let handshake = hyper::client::conn::http1::handshake(TokioIo::new(wrap(near)));
        let (mut sender, connection) = handshake.await.unwrap();
        tokio::spawn(connection);
        let response = sender.send_request(http::Request::new(Empty::<&[u8]>::new()));
        far.read_u8().await.unwrap();
        let head = b"HTTP/1.1 200 OK\r\nContent-Length: 1000000\r\n\r\n";
        far.write_all(&[&head[..], &vec![0; 1_000_000]].concat())
            .await
            .unwrap();
        let (mut body, mut largest) = (response.await.unwrap().into_body(), 0);
        while let Some(frame) = body.frame().await {
            largest = largest.max(frame.unwrap().into_data().unwrap().len());
        }
        largest
    }

    #[tokio::test]
    async fn hypers_buffer_grows_unless_reads_are_capped() {
        assert!(largest_frame(|stream| stream).await > 100_000);
        assert_eq!(largest_frame(CappedReads).await as u64, READ_BYTES);
    }
}
