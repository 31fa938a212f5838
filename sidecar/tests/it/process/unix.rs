//! Clients on a Unix socket.

use std::fs;
use std::os::fd::OwnedFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use super::*;

fn start(dir: &Path, flags: &[&str]) -> (Sidecar, PathBuf) {
    let sidecar = Sidecar::start(&[&["--socket-dir", dir.to_str().unwrap()], flags].concat());
    let path = dir.join(format!("{}.sock", sidecar.listen.port()));
    (sidecar, path)
}

fn connect(path: &Path) -> Wire {
    Wire::over(OwnedFd::from(UnixStream::connect(path).unwrap()).into())
}

#[test]
fn bodies_of_every_size_pass_both_ways_and_a_drain_lets_them_finish() {
    let body = |length: usize| {
        "0123456789"
            .chars()
            .cycle()
            .take(length)
            .collect::<String>()
    };
    let member = Member::new(move |request, wire| match request.word(0) {
        "GET" => wire.reply("200 OK", "", &body(request.word(1)[1..].parse().unwrap())),
        _ => wire.reply("200 OK", "", &request.text()),
    });
    let dir = tempfile::tempdir().unwrap();
    let (mut sidecar, path) = start(dir.path(), &[]);
    sidecar.serve(&member);
    assert_eq!(
        fs::metadata(&path).unwrap().permissions().mode() & 0o777,
        0o666
    );
    let mut client = connect(&path);
    for length in [0, 1, 5_000, 70_000, 3_000_000] {
        assert!(client.get(&format!("/{length}")).text() == body(length));
        assert!(client.upload("PUT", "/", &body(length)).text() == body(length));
    }
    client.start("GET", "/9000000", "");
    until("the member has it", || member.count() == 11);
    sidecar.terminate();
    assert!(client.answer().text() == body(9_000_000));
    assert!(sidecar.child.wait().unwrap().success());
}

#[test]
fn a_body_that_is_cut_short_never_looks_whole() {
    let member = Member::new(|_, wire| {
        wire.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n");
        wire.hang_up();
    });
    let dir = tempfile::tempdir().unwrap();
    let (sidecar, path) = start(dir.path(), &[]);
    sidecar.serve(&member);
    let cut = connect(&path).start("GET", "/", "").try_answer();
    assert!(cut.is_err() || cut.unwrap().status() == 502);
    let old = connect(&path).send("GET / HTTP/1.0\r\n\r\n").answer();
    assert_eq!(old.status(), 400);
    assert!(old.text().contains("use HTTP/1.1"), "{}", old.text());
}

#[test]
fn the_limit_on_connections_covers_both_kinds() {
    let dir = tempfile::tempdir().unwrap();
    let member = Member::ok();
    let (sidecar, path) = start(dir.path(), &["--max-connections", "1"]);
    sidecar.serve(&member);
    let mut first = Wire::connect(sidecar.listen);
    assert_eq!(first.get("/").status(), 200);
    assert_eq!(connect(&path).get("/").status(), 503);
}

#[test]
fn it_replaces_a_dead_socket_and_nothing_else() {
    let dir = tempfile::tempdir().unwrap();
    // Another address than the first holder's, so that the port stays reserved for this test.
    let holder = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = holder.local_addr().unwrap().port();
    let path = dir.path().join(format!("{port}.sock"));
    let run = || {
        let mut command = Command::new(PROGRAM);
        command.args([
            "--operator",
            &format!("http://127.0.0.1:{port}"),
            "--pool",
            "a",
        ]);
        command.args(["--listen", &format!("127.0.0.2:{port}"), "--socket-dir"]);
        command.arg(dir.path()).stdout(Stdio::null());
        command
    };
    let is_refused = || {
        let error = String::from_utf8(run().output().unwrap().stderr).unwrap();
        error.contains("--socket-dir: cannot listen on") && error.contains("in use")
    };
    fs::write(&path, "notes").unwrap();
    assert!(is_refused() && fs::read_to_string(&path).unwrap() == "notes");
    fs::remove_file(&path).unwrap();
    let live = UnixListener::bind(&path).unwrap();
    assert!(is_refused());
    drop(live);
    until("nobody listens", || UnixStream::connect(&path).is_err());
    let mut child = run().spawn().unwrap();
    until("it listens", || UnixStream::connect(&path).is_ok());
    let status = connect(&path).get("/").status();
    child.kill().unwrap();
    child.wait().unwrap();
    assert_eq!(status, 503);
}
