//! What carries bytes from one socket to another: a pipe, or when none is to be had a buffer.
//!
//! Linux counts the size of all pipes against their user, across containers, and past 64 MiB gives
//! that user only tiny ones. So a pipe is held only while bytes are in it, and there are few.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::capped::READ_BYTES;

/// Wide pipes take the fewest system calls. The narrow ones are for when slow clients hold those.
static POOLS: [PipePool; 2] = [PipePool::new(1 << 20, 16), PipePool::new(64 << 10, 128)];

const MAX_SPARE: usize = 16;

/// The pipes of one size.
struct PipePool {
    bytes: usize,
    limit: usize,
    open: AtomicUsize,
    spare: Mutex<Vec<Pipe>>,
}

impl PipePool {
    const fn new(bytes: usize, limit: usize) -> Self {
        Self {
            bytes,
            limit,
            open: AtomicUsize::new(0),
            spare: Mutex::new(Vec::new()),
        }
    }

    fn take(&'static self) -> Option<Pipe> {
        let spare = self.spare.lock().pop();
        spare.or_else(|| {
            let one_more = |open| (open < self.limit).then_some(open + 1);
            self.open.fetch_update(Relaxed, Relaxed, one_more).ok()?;
            let place = Counted(self);
            let (outlet, inlet) = sys::pipe(self.bytes).ok()?;
            Some(Pipe {
                outlet,
                inlet,
                place,
            })
        })
    }
}

/// Counts a pipe as open.
struct Counted(&'static PipePool);

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.open.fetch_sub(1, Relaxed);
    }
}

struct Pipe {
    outlet: OwnedFd,
    inlet: OwnedFd,
    place: Counted,
}

enum Storage {
    Pipe(Pipe),
    Buffer(Vec<u8>),
}

/// Bytes on their way between two sockets that do not block.
pub(super) struct Chunk {
    storage: Storage,
    held: usize,
}

impl Chunk {
    /// Takes up to `most` bytes from a socket. At the end of its stream, that is an error.
    pub(super) fn fill(from: BorrowedFd<'_>, most: u64) -> io::Result<Self> {
        let most = |room: usize| usize::try_from(most).map_or(room, |most| most.min(room));
        let (held, storage) = match POOLS.iter().find_map(PipePool::take) {
            // The pipe is empty, so "would block" can only mean that the socket has nothing.
            Some(pipe) => (
                sys::splice(from, pipe.inlet.as_fd(), most(pipe.place.0.bytes)),
                Storage::Pipe(pipe),
            ),
            None => {
                let mut buffer = vec![0; most(READ_BYTES as usize)];
                let read = rustix::io::read(from, &mut buffer[..]);
                buffer.truncate(read.unwrap_or(0));
                (read.map_err(Into::into), Storage::Buffer(buffer))
            }
        };
        match held {
            Ok(held @ 1..) => Ok(Self { storage, held }),
            result => {
                Self { storage, held: 0 }.finish();
                Err(result.err().unwrap_or(io::ErrorKind::UnexpectedEof.into()))
            }
        }
    }

    /// The bytes that are in it.
    pub(super) fn held(&self) -> u64 {
        self.held as u64
    }

    /// Gives a socket as much as it takes, and says how much that was.
    pub(super) fn drain(&mut self, to: BorrowedFd<'_>) -> io::Result<u64> {
        let moved = match &self.storage {
            Storage::Pipe(pipe) => sys::splice(pipe.outlet.as_fd(), to, self.held)?,
            Storage::Buffer(buffer) => rustix::io::write(to, &buffer[buffer.len() - self.held..])?,
        };
        self.held -= moved;
        Ok(moved as u64)
    }

    /// Keeps an empty pipe for the next bytes. One that is dropped instead is closed.
    pub(super) fn finish(self) {
        if let (Storage::Pipe(pipe), 0) = (self.storage, self.held) {
            let pipes = pipe.place.0;
            let mut spare = pipes.spare.lock();
            if spare.len() < MAX_SPARE {
                spare.push(pipe);
            }
        }
    }
}

#[cfg(target_os = "linux")]
mod sys {
    use std::io;
    use std::os::fd::{BorrowedFd, OwnedFd};

    use rustix::pipe::{self, PipeFlags, SpliceFlags};

    pub(super) fn pipe(bytes: usize) -> io::Result<(OwnedFd, OwnedFd)> {
        let ends = pipe::pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK)?;
        // If the user's share of pipes is used up, it works at the size that it has.
        pipe::fcntl_setpipe_size(&ends.0, bytes).ok();
        Ok(ends)
    }

    pub(super) fn splice(
        from: BorrowedFd<'_>,
        to: BorrowedFd<'_>,
        most: usize,
    ) -> io::Result<usize> {
        Ok(pipe::splice(
            from,
            None,
            to,
            None,
            most,
            SpliceFlags::NONBLOCK,
        )?)
    }
}

/// Only Linux can splice. Elsewhere there is never a pipe.
#[cfg(not(target_os = "linux"))]
mod sys {
    use std::io;
    use std::os::fd::{BorrowedFd, OwnedFd};

    pub(super) fn pipe(_: usize) -> io::Result<(OwnedFd, OwnedFd)> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub(super) fn splice(_: BorrowedFd<'_>, _: BorrowedFd<'_>, _: usize) -> io::Result<usize> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::io::{Read, Write};
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn past_the_limit_of_pipes_buffers_carry_the_bytes_in_order() {
        hitlane_daemon::raise_file_limit();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut near = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let far = listener.accept().unwrap().0;
        let sent: Vec<u8> = (0..3000).map(|index| (index % 251) as u8).collect();
        let is_pipe = |chunk: &&Chunk| matches!(chunk.storage, Storage::Pipe(_));
        for _ in 0..2 {
            near.write_all(&sent).unwrap();
            let fill = |_| Chunk::fill(far.as_fd(), 10).unwrap();
            let chunks: Vec<_> = (0..300).map(fill).collect();
            assert_eq!(chunks.iter().filter(is_pipe).count(), 16 + 128);
            for mut chunk in chunks {
                assert_eq!((chunk.drain(far.as_fd()).unwrap(), chunk.held()), (10, 0));
                chunk.finish();
            }
            let mut echo = vec![0; sent.len()];
            near.read_exact(&mut echo).unwrap();
            assert_eq!(echo, sent);
        }
        drop(near);
        let end = Chunk::fill(far.as_fd(), 10).err().unwrap();
        assert_eq!(end.kind(), io::ErrorKind::UnexpectedEof);
    }
}
