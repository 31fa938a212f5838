//! Clients that stop reading.

use std::io::{Read, Write};
use std::net::TcpStream;

use anyhow::{Result, ensure};
use hitlane_e2e::{sandboxed, until_true};

use super::{STRIPE, files::Files, nginx, nginx_for};
use crate::{pool::Pool, web::HOST};

/// Otherwise the sockets of the test's own network would take most of the file.
fn shrink_sockets() -> Result<()> {
    for buffer in ["tcp_wmem", "tcp_rmem"] {
        std::fs::write(format!("/proc/sys/net/ipv4/{buffer}"), "4096 131072 262144")?;
    }
    Ok(())
}

/// A download that has begun.
fn open(pool: &Pool) -> Result<TcpStream> {
    let mut socket = TcpStream::connect(pool.front())?;
    write!(socket, "GET /file HTTP/1.0\r\nHost: {HOST}\r\n\r\n")?;
    socket.peek(&mut [0])?;
    Ok(socket)
}

/// Reads the rest of a `response`, whose body must be `text`.
fn finish(mut socket: TcpStream, mut response: String, text: &str) -> Result<()> {
    socket.read_to_string(&mut response)?;
    let body = response.split_once("\r\n\r\n").map(|it| it.1);
    ensure!(body == Some(text), "the download has other bytes");
    Ok(())
}

#[sandboxed]
fn stalled_downloads_give_their_read_ahead_back_and_go_on_later() -> Result<()> {
    shrink_sockets()?;
    let files = Files::start()?;
    let pool = Pool::new("{stripes: {size: 256Ki, readAhead: 1Mi}}", "")?.with(nginx, 4, 1)?;
    let text = files.put("/file", 1, 48 * STRIPE)?;
    let sockets: Vec<_> = (0..20).map(|_| open(&pool)).collect::<Result<_>>()?;
    let mut most = 0;
    until_true("nothing is read ahead", || {
        let ahead = pool.metric("read_ahead_bytes", "")?;
        most = most.max(ahead);
        Ok(ahead == 0 && most > 0)
    })?;
    ensure!(most <= 1280 << 10, "{most} bytes were read ahead");
    ensure!(files.sent("/file")?.1 < text.len() / 2);
    (sockets.into_iter()).try_for_each(|socket| finish(socket, String::new(), &text))
}

#[sandboxed]
fn a_fast_download_that_stalls_gives_back_its_buffers_and_loses_no_byte() -> Result<()> {
    const SIZE: u64 = 2 << 20;
    shrink_sockets()?;
    let files = Files::start()?;
    let member = |name: &str, address: &str| nginx_for(name, address, "--stripes 2Mi");
    let pool = Pool::new("{stripes: {size: 2Mi, readAhead: 16Mi}}", "")?.with(member, 4, 1)?;
    let text = files.put("/file", 1, 24 * SIZE as usize)?;
    let socket = open(&pool)?;
    let mut response = String::new();
    let ahead = || pool.metric("read_ahead_bytes", "");
    // Cold members hold the client up, and stripes are copied once more than two are ahead.
    while response.len() < 8 * SIZE as usize || ahead()? <= 3 * SIZE {
        let count = (&socket).take(SIZE).read_to_string(&mut response)?;
        ensure!(count > 0, "nothing was copied ahead");
    }
    until_true("only what is being written is left", || {
        Ok(ahead()? < SIZE / 2)
    })?;
    finish(socket, response, &text)
}
