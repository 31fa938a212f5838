//! A TCP socket whose short writes wait until the other tasks that are ready have run.
//!
//! A write runs the kernel's whole TCP stack, which pushes the proxy's own code out of the CPU's
//! caches. Writes that are made one after another save about 5% of a busy proxy's time.
//!
//! Such a write is accepted at once, and a flush does not wait for it. If the kernel then takes only
//! a part, or fails, the socket's owner is woken, and its next write, flush or shutdown sees to it.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::mem;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;
use tokio::runtime::{Handle, RuntimeFlavor};

/// A longer write costs more to copy than waiting saves.
const MAX_DEFERRED: usize = 4 << 10;

/// A longer batch saves no more, and only keeps its first write waiting.
const MAX_BATCH: usize = 24;

thread_local! {
    static BATCH: RefCell<Batch> = RefCell::default();
}

#[derive(Default)]
struct Batch {
    /// The sockets that have a write to make.
    sockets: Vec<Arc<Mutex<SocketState>>>,
    /// Whether a task is going to make them.
    has_writer: bool,
    /// The last batch's buffers. They are still in the CPU's cache, as a socket's own would not be.
    spare: Vec<Vec<u8>>,
}

/// A TCP socket whose short writes may wait.
pub struct Socket(Arc<Mutex<SocketState>>);

struct SocketState {
    stream: TcpStream,
    may_defer: bool,
    /// Accepted, and not yet written.
    unsent: Vec<u8>,
    /// Whether a batch is going to write those. If not, that is up to the owner.
    in_batch: bool,
    owner: Waker,
}

impl Socket {
    /// With `may_defer`, the owner must flush whenever it is woken, as hyper's HTTP/1 does.
    pub fn new(stream: TcpStream, may_defer: bool) -> Self {
        // With more threads a new task runs at once, and there would be no batch.
        let has_one_thread = Handle::current().runtime_flavor() == RuntimeFlavor::CurrentThread;
        Self(Arc::new(Mutex::new(SocketState {
            stream,
            may_defer: may_defer && has_one_thread,
            unsent: Vec::new(),
            in_batch: false,
            owner: Waker::noop().clone(),
        })))
    }

    /// Whether all that it has accepted is with the kernel.
    pub fn has_sent_all(&self) -> bool {
        self.0.lock().unsent.is_empty()
    }

    /// Whether anything may have come since a read last found nothing. It makes no system call.
    pub fn may_be_readable(&self) -> bool {
        self.stream().try_io(Interest::READABLE, || Ok(())).is_ok()
    }

    /// From now on a flush sends all that was written.
    pub fn stop_batching(&self) {
        let mut state = self.0.lock();
        state.may_defer = false;
        state.in_batch = false;
    }

    /// The bare socket, for anything but writing.
    pub fn stream(&self) -> MappedMutexGuard<'_, TcpStream> {
        MutexGuard::map(self.0.lock(), |state| &mut state.stream)
    }

    /// Adds bytes for the next write or flush to send, unless over `limit` are waiting already.
    pub fn append(&self, bytes: &[u8], limit: usize) {
        let unsent = &mut self.0.lock().unsent;
        if unsent.len() <= limit {
            unsent.extend_from_slice(bytes);
        }
    }

    /// Calls `write` when all that came before it is out, and the socket has room.
    pub fn poll_write_with<T>(
        &self,
        cx: &mut Context<'_>,
        write: impl FnMut(&TcpStream) -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        let mut state = self.0.lock();
        ready!(state.poll_unsent(cx))?;
        poll_room(&state.stream, cx, write)
    }

    /// Flushes, and says whether that took any writing.
    pub fn poll_settle(&self, cx: &mut Context<'_>) -> Poll<io::Result<bool>> {
        let mut state = self.0.lock();
        if state.in_batch {
            state.owner.clone_from(cx.waker());
        } else if !state.unsent.is_empty() {
            return state.poll_unsent(cx).map_ok(|()| true);
        }
        Poll::Ready(Ok(false))
    }

    fn defer(&self, slices: &[IoSlice<'_>], cx: &Context<'_>) -> Option<usize> {
        let length = slices.iter().map(|slice| slice.len()).sum();
        let mut state = self.0.lock();
        if !state.may_defer || state.in_batch || !state.unsent.is_empty() || length > MAX_DEFERRED {
            return None;
        }
        let needs_writer = BATCH.with_borrow_mut(|batch| {
            state.unsent = batch.spare.pop().unwrap_or_default();
            (slices.iter()).for_each(|slice| state.unsent.extend_from_slice(slice));
            state.in_batch = true;
            state.owner.clone_from(cx.waker());
            drop(state);
            batch.sockets.push(self.0.clone());
            if batch.sockets.len() == MAX_BATCH {
                batch.write();
            }
            !mem::replace(&mut batch.has_writer, true)
        });
        if needs_writer {
            // A new task comes after all that are ready now.
            let writer = Writer;
            tokio::spawn(async move { drop(writer) });
        }
        Some(length)
    }
}

/// Writes the batch when it is dropped, which it also is if the runtime ends first.
struct Writer;

impl Drop for Writer {
    fn drop(&mut self) {
        // The thread may be ending.
        _ = BATCH.try_with(|batch| {
            let mut batch = batch.borrow_mut();
            batch.has_writer = false;
            batch.write();
        });
    }
}

impl Batch {
    fn write(&mut self) {
        for socket in self.sockets.drain(..) {
            let emptied = socket.lock().write_for_batch();
            self.spare.extend(emptied);
        }
        self.spare.truncate(MAX_BATCH);
    }
}

fn poll_room<T>(
    stream: &TcpStream,
    cx: &mut Context<'_>,
    mut write: impl FnMut(&TcpStream) -> io::Result<T>,
) -> Poll<io::Result<T>> {
    loop {
        ready!(stream.poll_write_ready(cx))?;
        match stream.try_io(Interest::WRITABLE, || write(stream)) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            result => return Poll::Ready(result),
        }
    }
}

impl SocketState {
    /// Gives the buffer back, if all of it went.
    fn write_for_batch(&mut self) -> Option<Vec<u8>> {
        self.in_batch = false;
        if !self.unsent.is_empty() {
            let written = self.stream.try_write(&self.unsent).unwrap_or(0);
            self.unsent.drain(..written);
        }
        if !self.unsent.is_empty() {
            self.owner.wake_by_ref();
            return None;
        }
        Some(mem::take(&mut self.unsent))
    }

    fn poll_unsent(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.unsent.is_empty() {
            let written = ready!(Pin::new(&mut self.stream).poll_write(cx, &self.unsent))?;
            self.unsent.drain(..written);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream()).poll_read(cx, buf)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if let Some(length) = self.defer(slices, cx) {
            return Poll::Ready(Ok(length));
        }
        let mut state = self.0.lock();
        ready!(state.poll_unsent(cx))?;
        Pin::new(&mut state.stream).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_settle(cx).map_ok(drop)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.0.lock();
        ready!(state.poll_unsent(cx))?;
        Pin::new(&mut state.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use std::{future::poll_fn, time::Duration};

    use futures::FutureExt;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;
    use tokio::task::yield_now;
    use tokio::time::timeout;

    use super::*;

    async fn pair() -> (Socket, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let near = TcpStream::connect(listener.local_addr().unwrap()).await;
        let far = listener.accept().await.unwrap().0;
        (Socket::new(near.unwrap(), true), far)
    }

    #[tokio::test]
    async fn writes_keep_their_order_and_a_shutdown_comes_last() {
        let (mut socket, mut far) = pair().await;
        let parts = [vec![1; 10], vec![2; 10_000], vec![3; 10], vec![4; 10]];
        for part in &parts {
            socket.write_all(part).await.unwrap();
        }
        yield_now().await;
        socket.write_all(b"end").await.unwrap();
        assert!(socket.0.lock().in_batch);
        socket.shutdown().await.unwrap();
        let mut got = Vec::new();
        far.read_to_end(&mut got).await.unwrap();
        assert_eq!(got, [&parts.concat()[..], b"end"].concat());
    }

    #[tokio::test]
    async fn a_full_batch_is_written_at_once() {
        let mut pairs = futures::future::join_all((0..=MAX_BATCH).map(|_| pair())).await;
        for (socket, _) in &pairs {
            let ready = poll_fn(|cx| socket.stream().poll_write_ready(cx));
            ready.await.unwrap();
        }
        for (socket, _) in &mut pairs {
            socket.write(b"x").now_or_never().unwrap().unwrap();
        }
        let is_waiting = |at: &usize| !pairs[*at].0.0.lock().unsent.is_empty();
        let waiting: Vec<_> = (0..=MAX_BATCH).filter(is_waiting).collect();
        assert_eq!(waiting, [MAX_BATCH]);
        for (_, far) in &mut pairs {
            assert_eq!(far.read_u8().await.unwrap(), b'x');
        }
    }

    #[test]
    fn a_runtime_that_ends_with_a_batch_open_does_not_hold_up_the_next() {
        for is_read in [false, true] {
            let mut builder = tokio::runtime::Builder::new_current_thread();
            builder.enable_all().build().unwrap().block_on(async {
                let (mut socket, mut far) = pair().await;
                let ready = poll_fn(|cx| socket.stream().poll_write_ready(cx));
                ready.await.unwrap();
                socket.write_all(b"x").await.unwrap();
                assert!(!socket.has_sent_all());
                if is_read {
                    let read = timeout(Duration::from_secs(60), far.read_u8());
                    assert_eq!(read.await.unwrap().unwrap(), b'x');
                }
            });
        }
    }

    #[tokio::test]
    async fn a_write_that_does_not_fit_wakes_the_owner_to_finish_it() {
        let (mut socket, mut far) = pair().await;
        let mut length = 0;
        while let Some(written) = socket.write(&[0; 1 << 16]).now_or_never() {
            length += written.unwrap();
        }
        while let Ok(written) = socket.stream().try_write(&[0; 1 << 16]) {
            length += written;
        }
        let owner = tokio::spawn(async move {
            socket.write_all(b"end").await.unwrap();
            // Like hyper, it waits for something else, and flushes whenever it is woken.
            poll_fn(|cx| {
                assert!(!matches!(socket.poll_settle(cx), Poll::Ready(Err(_))));
                Poll::<()>::Pending
            })
            .await
        });
        for _ in 0..5 {
            yield_now().await;
        }
        let mut got = vec![0; length + 3];
        let read = timeout(Duration::from_secs(60), far.read_exact(&mut got));
        read.await.unwrap().unwrap();
        assert!(got.ends_with(b"\0end"));
        owner.abort();
    }
}
