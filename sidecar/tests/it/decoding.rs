//! The proxy reads a member's response as hyper's client would, whatever is wrong with it.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use http_body_util::{BodyExt, Empty};
use hyper_util::rt::TokioIo;
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use crate::support::*;

const STARTS: [&str; 6] = [
    "HTTP/1.1 200 OK\r\n",
    "HTTP/1.1 200 \r\nX-A : 1\r\n",
    "HTTP/1.1 404\nX-A: 1\r\n 2\r\nX-A:\r\n",
    "HTTP/1.0 200 OK\r\n",
    "HTTP/1.1 304 Not Modified\r\n",
    "HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 200 Fine\r\n",
];
const FRAMINGS: [&str; 9] = [
    "",
    "Content-Length: 12\r\n",
    "Content-Length: 12\r\ncontent-length: 12\r\n",
    "Content-Length: 12, 13\r\n",
    "Content-Length: 120\r\n",
    "Transfer-Encoding: chunked\r\n",
    "Transfer-Encoding: chunked\r\n",
    "transfer-encoding: Chunked\r\nContent-Length: 2\r\n",
    "Transfer-Encoding: chunked\r\nConnection: close\r\n",
];
const BODIES: [&str; 3] = [
    "2\r\nab\r\nA\r\n0123456789\r\n0\r\n\r\n",
    "02;a=b\r\n\r\n\r\n1 \r\n0\r\n000\r\n\r\n",
    "5\r\nhello\r\n0\r\nX-Sum: 5\r\n\r\n",
];

/// The status, the values of `X-A` and the body that hyper gets, or `None` for any error.
async fn fetch(address: SocketAddr) -> Option<(u16, Vec<Vec<u8>>, Vec<u8>)> {
    let socket = TokioIo::new(tokio::net::TcpStream::connect(address).await.unwrap());
    let (mut sender, connection) = hyper::client::conn::http1::Builder::new()
        .allow_obsolete_multiline_headers_in_responses(true)
        .allow_spaces_after_header_name_in_responses(true)
        .handshake(socket)
        .await
        .unwrap();
    tokio::spawn(connection);
    let request = ::http::Request::get("/")
        .header("host", HOST)
        .body(Empty::<&[u8]>::new());
    let (head, body) = sender
        .send_request(request.unwrap())
        .await
        .ok()?
        .into_parts();
    let body = body.collect().await.ok()?.to_bytes().to_vec();
    let values = head
        .headers
        .get_all("x-a")
        .iter()
        .map(|value| value.as_bytes().to_vec());
    (!head.headers.contains_key("hitlane-error"))
        .then(|| (head.status.as_u16(), values.collect(), body))
}

#[test]
fn whole_damaged_and_cut_responses_read_the_same_as_with_hyper() {
    let pieces = Arc::new(Mutex::new(Vec::<Vec<u8>>::new()));
    let script = pieces.clone();
    let (hung_up, has_hung_up) = std::sync::mpsc::channel();
    let member = Member::new(move |request, wire| {
        if request.word(0) == "HEAD" {
            return wire.reply("404 Not Found", "", "");
        }
        let pieces = script.lock().unwrap().clone();
        for piece in pieces {
            wire.send(piece);
            std::thread::yield_now();
        }
        wire.hang_up();
        hung_up.send(()).unwrap();
    });
    let rig = Rig::over(&member);
    let mut rng = StdRng::seed_from_u64(1);
    let mut sound = 0;
    for _ in 0..5000 {
        let parts =
            [&STARTS[..], &FRAMINGS, &["\r\n"], &BODIES].map(|of| *of.choose(&mut rng).unwrap());
        let mut bytes = parts.concat().into_bytes();
        let at = rng.random_range(0..bytes.len());
        let odd = *b"\r\n :,;0f-\0".choose(&mut rng).unwrap();
        match rng.random_range(0..5) {
            0 => bytes.truncate(at),
            1 => bytes[at] = odd,
            2 => bytes.insert(at, odd),
            3 => _ = bytes.remove(at),
            _ => {}
        }
        *pieces.lock().unwrap() = bytes
            .chunks(rng.random_range(1..80))
            .map(Into::into)
            .collect();
        let [direct, proxied] =
            [member.address, rig.address].map(|to| rig.runtime.block_on(fetch(to)));
        assert_eq!(direct, proxied, "{}", bytes.escape_ascii());
        // Or the rest of this response could arrive as the start of the next.
        (0..2).for_each(|_| has_hung_up.recv().unwrap());
        sound += usize::from(direct.is_some());
    }
    assert!((1500..4000).contains(&sound), "{sound}");
}
