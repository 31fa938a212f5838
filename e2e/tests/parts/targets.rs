//! Every byte in a path and in a query, to nginx, HAProxy and Varnish, and through the sidecar.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

use anyhow::{Result, ensure};
use hitlane_e2e::{command::command, sandboxed};

use crate::cache;
use crate::hitlane::{Local, SIDECAR, sidecar};
use crate::sandbox::{Process, write};

const NGINX: &str = "127.0.0.12:8080";
const HAPROXY: &str = "127.0.0.13:8080";

/// An origin whose body is the request line that it got.
fn origin() -> Result<()> {
    let listener = TcpListener::bind("127.0.0.1:80")?;
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let lines = BufReader::new(&stream).split(b'\n').map_while(Result::ok);
            let lines: Vec<_> = lines.take_while(|line| line != b"\r").collect();
            let line = lines.first().cloned().unwrap_or_default();
            let head = format!(
                "HTTP/1.1 200 OK\r\nConnection: close\r\nCache-Control: no-store\r\nContent-Length: {}\r\n\r\n",
                line.len()
            );
            stream.write_all(&[head.as_bytes(), &line].concat()).ok();
        }
    });
    Ok(())
}

/// Whether the origin gets this target as it is, by way of `address`.
fn passes(address: &str, target: &[u8]) -> Result<bool> {
    let line = [b"GET ", target, b" HTTP/1.1\r"].concat();
    let mut stream = TcpStream::connect(address)?;
    let mut response = Vec::new();
    stream.write_all(&[&line[..], b"\nHost: a\r\nConnection: close\r\n\r\n"].concat())?;
    stream.read_to_end(&mut response).ok();
    Ok(response.starts_with(b"HTTP/1.1 200") && response.ends_with(&line))
}

#[sandboxed]
fn a_target_that_three_other_proxies_take_passes_byte_for_byte() -> Result<()> {
    origin()?;
    let _varnish = cache::varnish("")?;
    let _nginx = cache::member("nginx", NGINX)?;
    let config = format!("listen web\n mode http\n bind {HAPROXY}\n server origin 127.0.0.1:80\n");
    let mut haproxy = command("haproxy -f");
    let _haproxy = Process::start(
        "haproxy",
        haproxy.arg(write("haproxy.cfg", &config)?),
        HAPROXY,
    )?;
    let _local = Local::with_one_member("{}")?;
    let _sidecar = sidecar("assets")?;
    let mut taken = 0;
    for target in (0..=255).flat_map(|byte| [[b'/', b'a', byte, b'z'], [b'/', b'?', byte, b'z']]) {
        if passes(NGINX, &target)? && passes(HAPROXY, &target)? && passes(cache::FIRST, &target)? {
            ensure!(passes(SIDECAR, &target)?, "{}", target.escape_ascii());
            taken += 1;
        }
    }
    println!("  {taken} of 512 targets pass all three, and the sidecar");
    ensure!(taken >= 2 * 90, "the proxies did not run properly");
    Ok(())
}
