//! Members that do what a test tells them to.

use std::collections::VecDeque;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use tokio::net::TcpSocket;

use super::{Message, Wire};

#[derive(Default)]
struct Shared {
    requests: Mutex<Vec<Message>>,
    connections: AtomicUsize,
    frozen: AtomicBool,
    stopped: AtomicBool,
}

pub struct Member {
    pub address: SocketAddr,
    shared: Arc<Shared>,
}

impl Member {
    /// Reads each request whole, and lets `script` answer it.
    pub fn new(script: impl Fn(&Message, &mut Wire) + Send + Sync + 'static) -> Self {
        Self::on("127.0.0.1:0", true, script)
    }

    /// Like a real cache, it answers a request with no Host by itself.
    pub fn on(
        address: &str,
        reads_bodies: bool,
        script: impl Fn(&Message, &mut Wire) + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind(address).unwrap();
        let member = Self {
            address: listener.local_addr().unwrap(),
            shared: Arc::default(),
        };
        let shared = member.shared.clone();
        let script = Arc::new(script);
        thread::spawn(move || {
            for socket in listener
                .incoming()
                .flatten()
                .take_while(|_| !shared.stopped.load(SeqCst))
            {
                shared.connections.fetch_add(1, SeqCst);
                let shared = shared.clone();
                let script = script.clone();
                let mut wire = Wire::over(socket);
                thread::spawn(move || {
                    while let Ok(mut request) = wire.head() {
                        if shared.frozen.load(SeqCst)
                            || (reads_bodies && wire.read_body(&mut request).is_err())
                        {
                            continue;
                        } else if request.header("host").is_none() {
                            wire.reply("400 Bad Request", "", "");
                        } else {
                            shared.requests.lock().unwrap().push(request.clone());
                            script(&request, &mut wire);
                        }
                    }
                });
            }
        });
        member
    }

    /// Answers every request with these bytes.
    pub fn saying(answer: impl AsRef<[u8]> + Send + Sync + 'static) -> Self {
        Self::new(move |_, wire| _ = wire.send(&answer))
    }

    pub fn replying(status: &'static str, more: &'static str, body: &'static str) -> Self {
        Self::new(move |_, wire| wire.reply(status, more, body))
    }

    pub fn ok() -> Self {
        Self::replying("200 OK", "", "ok")
    }

    pub fn slow(millis: u64) -> Self {
        Self::new(move |_, wire| {
            thread::sleep(Duration::from_millis(millis));
            wire.reply("200 OK", "", "");
        })
    }

    pub fn many(count: usize, make: impl Fn() -> Self) -> Vec<Self> {
        (0..count).map(|_| make()).collect()
    }

    /// An exact LRU cache that says `X-Cache`.
    pub fn cache(capacity: usize) -> Self {
        let held = Mutex::new(VecDeque::new());
        Self::new(move |request, wire| {
            let mut held = held.lock().unwrap();
            let hit = held
                .iter()
                .position(|path| path == request.word(1))
                .and_then(|index| held.remove(index))
                .is_some();
            held.push_front(request.word(1).to_owned());
            held.truncate(capacity);
            drop(held);
            wire.reply(
                "200 OK",
                if hit {
                    "X-Cache: HIT\r\n"
                } else {
                    "X-Cache: MISS\r\n"
                },
                request.word(1),
            );
        })
    }

    /// While it is frozen, it accepts connections and answers nothing, as a stopped process does.
    pub fn freeze(&self, frozen: bool) {
        self.shared.frozen.store(frozen, SeqCst);
    }

    pub fn requests(&self) -> Vec<Message> {
        self.shared.requests.lock().unwrap().clone()
    }

    pub fn last(&self) -> Message {
        self.requests().pop().unwrap()
    }

    pub fn count(&self) -> usize {
        self.shared.requests.lock().unwrap().len()
    }

    pub fn connections(&self) -> usize {
        self.shared.connections.load(SeqCst)
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.shared.stopped.store(true, SeqCst);
        TcpStream::connect(self.address).ok();
    }
}

/// A loopback address of the test's own at which nothing answers.
pub struct Dead {
    pub address: SocketAddr,
    _socket: Option<TcpSocket>,
    _queue: Option<(TcpListener, Vec<TcpStream>)>,
}

impl Dead {
    /// Refuses connections.
    pub fn refusing() -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).unwrap();
        socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        Self {
            address: socket.local_addr().unwrap(),
            _socket: Some(socket),
            _queue: None,
        }
    }

    /// Drops connection attempts without a word, as its accept queue is full.
    pub fn black_hole() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        rustix::net::listen(&listener, 1).unwrap();
        let address = listener.local_addr().unwrap();
        let queued = (0..64)
            .map_while(|_| TcpStream::connect_timeout(&address, Duration::from_millis(200)).ok())
            .collect();
        Self {
            address,
            _socket: None,
            _queue: Some((listener, queued)),
        }
    }
}
