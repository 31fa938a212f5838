//! A network in front of a member that can fail in the middle of a response.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::Duration;

use anyhow::Result;

/// What happens once a response has had so many bytes.
#[derive(Clone, Copy, Default)]
pub enum Fault {
    #[default]
    None,
    Cut(usize),
    /// Nothing more passes until the fault is changed.
    Stall(usize),
}

#[derive(Clone, Default)]
pub struct Link(Arc<Mutex<Wire>>);

#[derive(Default)]
struct Wire {
    fault: Fault,
    connections: usize,
    /// So many of the first are stalled for good.
    stalled: usize,
}

impl Link {
    pub fn start(from: &str, to: &'static str) -> Result<Self> {
        let listener = TcpListener::bind(from)?;
        let link = Self::default();
        let shared = link.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let link = shared.clone();
                thread::spawn(move || link.carry(&client, &TcpStream::connect(to)?));
            }
        });
        Ok(link)
    }

    pub fn set(&self, fault: Fault) {
        self.state().fault = fault;
    }

    /// Stalls the connections that there are, and lets new ones be.
    pub fn stall_present(&self) {
        let mut state = self.state();
        state.stalled = state.connections;
    }

    fn state(&self) -> MutexGuard<'_, Wire> {
        self.0.lock().expect("no panic while locked")
    }

    fn fault(&self, connection: usize) -> Fault {
        let state = self.state();
        match connection <= state.stalled {
            true => Fault::Stall(0),
            false => state.fault,
        }
    }

    fn carry(&self, mut client: &TcpStream, mut member: &TcpStream) -> std::io::Result<()> {
        client.set_nodelay(true)?;
        let number = {
            let mut state = self.state();
            state.connections += 1;
            state.connections
        };
        let mut requests = client.try_clone()?;
        let mut onward = member.try_clone()?;
        thread::spawn(move || {
            std::io::copy(&mut requests, &mut onward).ok();
            onward.shutdown(Shutdown::Both)
        });
        let mut buffer = [0; 4096];
        let mut passed = 0;
        while let count @ 1.. = member.read(&mut buffer)? {
            passed = if buffer.starts_with(b"HTTP/1.1 ") {
                count
            } else {
                passed + count
            };
            while matches!(self.fault(number), Fault::Stall(after) if passed > after) {
                thread::sleep(Duration::from_millis(10));
            }
            if matches!(self.fault(number), Fault::Cut(after) if passed > after) {
                break;
            }
            client.write_all(&buffer[..count])?;
        }
        client.shutdown(Shutdown::Both)
    }
}
