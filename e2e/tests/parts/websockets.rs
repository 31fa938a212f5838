//! A real WebSocket client and server, with a sidecar or a gateway and a real cache between them.

use std::net::{TcpListener, TcpStream};
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use hitlane_e2e::sandboxed;
use tungstenite::{Error, Message, protocol::frame::coding::CloseCode};

use crate::cache::{self, FIRST};
use crate::hitlane::{Local, Sidecar};
use crate::sandbox::Process;

/// An origin that echoes, and tells the code of each Close that it gets.
fn origin() -> Result<mpsc::Receiver<Option<CloseCode>>> {
    let listener = TcpListener::bind("127.0.0.1:80")?;
    let (closes, received) = mpsc::channel();
    std::thread::spawn(move || {
        let sockets = listener.incoming().flatten();
        for mut socket in sockets.filter_map(|stream| tungstenite::accept(stream).ok()) {
            while let Ok(message) = socket.read() {
                match message {
                    Message::Close(frame) => _ = closes.send(frame.map(|frame| frame.code)),
                    Message::Text(_) | Message::Binary(_) => _ = socket.send(message),
                    _ => {}
                }
            }
        }
    });
    Ok(received)
}

fn talk_through(cache: fn() -> Result<Process>) -> Result<()> {
    let closes = origin()?;
    let _cache = cache()?;
    let _local = Local::with_one_member("{}")?;
    for (number, flags) in [(0, ""), (1, "--gateway --threads 2")] {
        let sidecar = Sidecar::start(number, "assets", flags)?;
        let stream = TcpStream::connect(&sidecar.address)?;
        stream.set_read_timeout(Some(Duration::from_secs(60)))?;
        let (mut socket, response) = tungstenite::client("ws://shop.example/chat", stream)
            .map_err(|error| anyhow!("{error}"))?;
        assert_eq!(response.headers()["hitlane-server"], "a");
        for message in [Message::text("hello"), Message::binary(vec![7; 300_000])] {
            socket.send(message.clone())?;
            ensure!(socket.read()? == message);
        }
        socket.send(Message::Ping("there?".into()))?;
        assert_eq!(socket.read()?, Message::Pong("there?".into()));
        assert_eq!(sidecar.metric("tunnels", "")?, 1);

        sidecar.terminate()?;
        let close = socket.read()?;
        ensure!(
            matches!(&close, Message::Close(Some(frame)) if frame.code == CloseCode::Away),
            "{close:?}"
        );
        ensure!(matches!(socket.read(), Err(Error::ConnectionClosed)));
        assert_eq!(
            closes.recv_timeout(Duration::from_secs(60))?,
            Some(CloseCode::Away)
        );
    }
    Ok(())
}

#[sandboxed]
fn a_websocket_passes_through_varnish_and_closes_cleanly_on_drain() -> Result<()> {
    talk_through(|| cache::varnish(""))
}

#[sandboxed]
fn a_websocket_passes_through_nginx_and_closes_cleanly_on_drain() -> Result<()> {
    talk_through(|| cache::nginx_for_websockets("a", FIRST))
}
