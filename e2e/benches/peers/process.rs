//! Programs under test, and what the kernel says that they use.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{fs::File, path::Path};

use anyhow::{Context, Result, ensure};
use hitlane_e2e::command::{command, output};
use hitlane_e2e::usage;

/// The proxy has a core to itself. The load and the members share the other.
pub const PROXY_CORE: &str = "1";
pub const LOAD_CORE: &str = "0";
pub const BOTH_CORES: &str = "0,1";

/// A program that is ended when this is dropped.
pub struct Process(Child);

impl Process {
    /// The words of `line` are split at spaces.
    pub fn start(core: &str, line: &str) -> Result<Self> {
        Self::spawn(core, line, Stdio::null(), Stdio::null())
    }

    /// Keeps what it prints, for [`Self::output`].
    pub fn start_piped(core: &str, line: &str) -> Result<Self> {
        Self::spawn(core, line, Stdio::piped(), Stdio::null())
    }

    pub fn start_logged(core: &str, line: &str, log: &Path) -> Result<Self> {
        let log = File::create(log)?;
        Self::spawn(core, line, log.try_clone()?.into(), log.into())
    }

    /// All that it prints until it ends.
    pub fn output(&mut self) -> Result<String> {
        let pipe = self.0.stdout.take().context("its output was not kept")?;
        Ok(std::io::read_to_string(pipe)?)
    }

    fn spawn(core: &str, line: &str, stdout: Stdio, stderr: Stdio) -> Result<Self> {
        let mut pinned = command(&format!("taskset -c {core} {line}"));
        pinned.stdin(Stdio::null()).stderr(stderr);
        let child = pinned.stdout(stdout).spawn();
        Ok(Self(child.with_context(|| format!("cannot start {line}"))?))
    }

    pub fn signal(&self, name: &str) -> Result<()> {
        output(&format!("kill -s {name} {}", self.0.id())).map(drop)
    }

    /// The program, and its workers if it has any.
    fn ids(&self) -> Result<Vec<String>> {
        let id = self.0.id().to_string();
        let workers = String::from_utf8(Command::new("pgrep").args(["-P", &id]).output()?.stdout)?;
        Ok([id]
            .into_iter()
            .chain(workers.lines().map(str::to_owned))
            .collect())
    }

    /// The time that all its threads have run, in user and kernel mode.
    pub fn cpu(&self) -> Result<Duration> {
        self.ids()?.iter().map(|id| usage::cpu(id)).sum()
    }

    /// A field of their status in MB, summed over the program and its workers.
    pub fn all_megabytes(&self, field: &str) -> Result<f64> {
        self.ids()?
            .iter()
            .map(|id| usage::megabytes(id, field))
            .sum()
    }

    /// A field of its status, such as `VmRSS`, in MB. Of nginx, it is the worker's.
    pub fn megabytes(&self, field: &str) -> Result<f64> {
        usage::megabytes(&self.ids()?.pop().unwrap_or_default(), field)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Not SIGKILL: nginx has a worker to end. One that is stopped must go on to see the signal.
        if self.signal("TERM").and(self.signal("CONT")).is_ok() {
            self.0.wait().ok();
        }
    }
}

pub fn free_address() -> Result<SocketAddr> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?)
}

/// Waits until `ready` says so.
pub fn wait(what: &str, ready: impl Fn() -> bool) -> Result<()> {
    let start = Instant::now();
    while !ready() {
        ensure!(
            start.elapsed() < Duration::from_secs(60),
            "{what} did not start"
        );
        std::thread::sleep(Duration::from_micros(300));
    }
    Ok(())
}

/// Opens a connection and asks for `path`.
pub fn request(address: SocketAddr, path: &str) -> std::io::Result<TcpStream> {
    let mut socket = TcpStream::connect(address)?;
    socket.set_read_timeout(Some(Duration::from_secs(60)))?;
    socket.write_all(format!("GET {path} HTTP/1.1\r\nHost: shop.example\r\n\r\n").as_bytes())?;
    Ok(socket)
}

pub fn serves(address: SocketAddr) -> bool {
    let mut status = [0; 12];
    request(address, "/small/0")
        .and_then(|mut socket| socket.read_exact(&mut status))
        .is_ok()
        && status == *b"HTTP/1.1 200"
}
