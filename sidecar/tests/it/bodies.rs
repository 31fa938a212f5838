//! Bodies are streamed, arrive whole, and never look whole when they are not.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::sleep;
use std::time::Duration;

use http_body_util::BodyExt;
use rand::{Rng, SeedableRng, rngs::StdRng};

use crate::support::*;

fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    StdRng::seed_from_u64(length as u64).fill_bytes(&mut bytes);
    bytes
}

fn sized(length: usize) -> Vec<u8> {
    [
        format!("HTTP/1.1 200 OK\r\nContent-Length: {length}\r\n\r\n").into_bytes(),
        noise(length),
    ]
    .concat()
}

/// The sizes straddle those at which the proxy goes from copying to splicing.
const SIZES: [usize; 9] = [
    1, 8_000, 65_535, 65_536, 65_537, 3, 262_144, 1_000_003, 70_000,
];

#[test]
fn bodies_of_every_size_arrive_whole_over_one_connection() {
    let member =
        Member::new(|request, wire| _ = wire.send(sized(request.word(1)[1..].parse().unwrap())));
    let rig = Rig::over(&member);
    let mut client = rig.connect();
    for size in SIZES {
        assert!(
            client.get(&format!("/{size}")).body == noise(size),
            "{size}"
        );
    }
    // And pipelined, to a client that is late to read them.
    for size in SIZES.repeat(4) {
        client.start("GET", &format!("/{size}"), "");
    }
    sleep(Duration::from_millis(100));
    for size in SIZES.repeat(4) {
        assert!(client.answer().body == noise(size), "{size}");
    }
    assert_eq!(member.connections(), 1);
    until("all bytes are counted", || {
        rig.metric(&["response_bytes_total"]) as usize == 5 * SIZES.iter().sum::<usize>()
    });
}

#[test]
fn bytes_past_the_end_of_a_body_reach_no_client() {
    for size in [10, 200_000] {
        let member = Member::saying([sized(size), sized(5)].concat());
        let rig = Rig::over(&member);
        let mut client = rig.connect();
        for _ in 0..5 {
            assert!(client.get("/").body == noise(size));
        }
    }
}

#[test]
fn a_body_that_is_cut_short_is_never_delivered_as_complete() {
    let chunked = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n".to_vec();
    for start in [
        sized(50_000)[..80].to_vec(),
        sized(1_000_000)[..999_000].to_vec(),
        chunked,
    ] {
        let member = Member::new(move |_, wire| wire.send(&start).hang_up());
        let rig = Rig::over(&member);
        for version in ["1.1", "1.0"].repeat(10) {
            assert!(
                rig.connect()
                    .send(format!("GET / HTTP/{version}\r\nHost: a\r\n\r\n"))
                    .try_answer()
                    .is_err()
            );
        }
        assert_eq!(rig.metric(&["cut_bodies_total"]), 20.0);
        let answer = rig.get_h2(&mut rig.connect_h2());
        let body = answer.and_then(|answer| rig.runtime.block_on(answer.into_body().collect()));
        assert!(body.is_err());
    }
}

#[test]
fn a_long_download_outlasts_the_timeout_and_a_stalled_one_does_not() {
    let mut settings = plain();
    settings.timeouts.response = Duration::from_millis(1500);
    std::thread::scope(|scope| {
        for size in [1_000, 500_000] {
            let settings = &settings;
            scope.spawn(move || {
                let member = Member::new(move |request, wire| {
                    let pieces = if request.word(1) == "/stall" {
                        3
                    } else {
                        usize::MAX
                    };
                    for piece in sized(size).chunks(size / 20).take(pieces) {
                        wire.send(piece);
                        sleep(Duration::from_millis(100));
                    }
                });
                let rig = Rig::new(&[member.address], settings);
                assert!(rig.get("/long").body == noise(size));
                let error = rig
                    .connect()
                    .start("GET", "/stall", "")
                    .try_answer()
                    .unwrap_err();
                assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock);
            });
        }
    });
}

#[test]
fn a_long_upload_outlasts_the_timeout_and_a_stalled_one_blames_no_member() {
    let member = Member::new(|request, wire| wire.reply("200 OK", "", &request.text()));
    let mut settings = plain();
    settings.timeouts.response = Duration::from_millis(1500);
    let rig = Rig::new(&[member.address], &settings);
    let mut slow = rig.connect();
    let mut stalled = rig.connect();
    stalled
        .start("PUT", "/", "Content-Length: 20\r\n")
        .send("x");
    slow.start("PUT", "/", "Content-Length: 20\r\n");
    for _ in 0..20 {
        sleep(Duration::from_millis(100));
        slow.send("x");
    }
    assert_eq!(slow.answer().text(), "x".repeat(20));
    assert_eq!(stalled.answer().status(), 400);
    assert_eq!(rig.metric(&["member_errors_total"]), 0.0);
}

#[test]
fn a_client_that_stops_reading_stops_the_member() {
    const SIZE: usize = 1 << 30;
    for head in [
        format!("Content-Length: {SIZE}"),
        "Connection: close".into(),
    ] {
        let written = Arc::new(AtomicUsize::new(0));
        let count = written.clone();
        let member = Member::new(move |_, wire| {
            wire.send(format!("HTTP/1.1 200 OK\r\n{head}\r\n\r\n"));
            while count.load(SeqCst) < SIZE && wire.0.get_mut().write_all(&[0; 1 << 16]).is_ok() {
                count.fetch_add(1 << 16, SeqCst);
            }
        });
        let rig = Rig::over(&member);
        let mut client = rig.connect();
        client.start("GET", "/", "").head().unwrap();
        until_still("the member is held up", || written.load(SeqCst));
        // What got out is in the kernel's socket buffers.
        assert!(written.load(SeqCst) < SIZE / 8);
    }
}

/// Short writes are batched, so the one that finds the socket full has already been accepted.
#[test]
fn pipelined_responses_wait_for_a_client_that_is_late_to_read() {
    const COUNT: usize = 4000;
    let member = Member::saying(sized(3000));
    let rig = Rig::over(&member);
    let mut client = rig.connect();
    client.send("GET / HTTP/1.1\r\nHost: a\r\n\r\n".repeat(COUNT));
    until_still("the proxy is held up", || member.count());
    let body = noise(3000);
    assert!((0..COUNT).all(|_| client.answer().body == body));
}
