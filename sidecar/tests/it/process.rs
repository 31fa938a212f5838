//! The program itself, against a real xDS server.

mod unix;

use std::io::{BufRead, BufReader, Lines};
use std::net::{SocketAddr, TcpStream};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::{Arc, Mutex, mpsc};

use hitlane_routing::{Counts, PoolName, Report};
use hitlane_xds::{Denied, Grant, Host, Server};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tokio::runtime::Runtime;

use crate::support::*;

const PROGRAM: &str = env!("CARGO_BIN_EXE_hitlane-sidecar");

#[derive(Default)]
struct Tally(Mutex<Counts>);

impl Host for Tally {
    async fn authorize(&self, _: Option<&str>, _: &PoolName) -> Result<Grant, Denied> {
        Ok(Grant::default())
    }

    fn report(&self, _: &PoolName, _: &str, report: Report) {
        if let Report::Traffic(report) = report {
            (report.members.iter()).for_each(|it| self.0.lock().unwrap().add(&it.counts));
        }
    }

    fn disconnected(&self, _: &PoolName, _: &str) {}
}

struct Sidecar {
    child: Child,
    log: Lines<BufReader<ChildStdout>>,
    listen: SocketAddr,
    admin: SocketAddr,
    operator: Server,
    tally: Arc<Tally>,
    runtime: Option<Runtime>,
}

impl Sidecar {
    fn start(flags: &[&str]) -> Self {
        let runtime = Runtime::new().unwrap();
        let tally = Arc::new(Tally::default());
        let listener = runtime
            .block_on(tokio::net::TcpListener::bind("127.0.0.1:0"))
            .unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let operator = runtime.block_on(async { Server::new(tally.clone()) });
        let server = operator.clone();
        runtime.spawn(async move { server.serve_tcp(listener, Default::default()).await });
        let mut command = Command::new(PROGRAM);

        let usual = "--pool assets --listen 127.0.0.1:0 --admin 127.0.0.1:0 --log-format json";
        command.args(["--operator", &url]).args(usual.split(' '));
        let mut child = command.args(flags).stdout(Stdio::piped()).spawn().unwrap();
        let mut log = BufReader::new(child.stdout.take().unwrap()).lines();
        let [listen, admin] = ["listening", "serving probes and metrics"].map(|message| {
            entry(&mut log, message)["address"]
                .as_str()
                .unwrap()
                .parse()
                .unwrap()
        });
        Self {
            child,
            log,
            listen,
            admin,
            operator,
            tally,
            runtime: Some(runtime),
        }
    }

    fn serve(&self, member: &Member) {
        self.operator.publish(
            &"assets".parse().unwrap(),
            table(&[member.address], &plain()),
        );
        until("it is ready", || self.probe("/readyz") == 200);
    }

    fn probe(&self, path: &str) -> u16 {
        Wire::connect(self.admin).get(path).status()
    }

    fn terminate(&self) {
        kill_process(Pid::from_child(&self.child), Signal::TERM).unwrap();
        until("it drains", || self.probe("/readyz") == 503);
    }
}

impl Drop for Sidecar {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

fn entry(log: &mut Lines<BufReader<ChildStdout>>, message: &str) -> Value {
    let mut entries = log.map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
    entries.find(|entry| entry["message"] == message).unwrap()
}

#[test]
fn it_is_ready_with_a_table_reports_and_outlives_the_operator() {
    let mut sidecar = Sidecar::start(&["--access-log", "--threads", "2"]);
    let member = Member::cache(9);
    assert_eq!(sidecar.probe("/livez"), 200);
    assert_eq!(sidecar.probe("/readyz"), 503);
    sidecar.serve(&member);
    for _ in 0..3 {
        Wire::connect(sidecar.listen).get("/a\"b");
    }
    let logged = entry(&mut sidecar.log, "request");
    assert_eq!(
        [&logged["target"], &logged["server"], &logged["result"]],
        ["/a\"b", "m0", "miss"]
    );
    assert_eq!(
        metric(
            sidecar.admin,
            &["hitlane_sidecar_requests_total{pool=\"default/assets\",result=\"hit\"}"]
        ),
        2.0
    );
    until("it has reported", || {
        sidecar.tally.0.lock().unwrap().requests == 3
    });
    assert_eq!(sidecar.tally.0.lock().unwrap().hit_ratio(), Some(2.0 / 3.0));

    drop(sidecar.runtime.take());
    until("it notices", || {
        metric(sidecar.admin, &["operator_connected"]) == 0.0
    });
    let age = || metric(sidecar.admin, &["table_age_seconds"]);
    let first = age();
    until("the table is a second older", || age() > first + 1.0);
    assert_eq!(Wire::connect(sidecar.listen).get("/").status(), 200);
    assert_eq!(sidecar.probe("/readyz"), 200);
}

#[test]
fn on_sigterm_it_finishes_what_is_under_way_and_takes_no_more() {
    let (release, released) = mpsc::channel();
    let released = Mutex::new(released);
    let member = Member::new(move |request, wire| {
        if request.word(1) == "/slow" {
            released.lock().unwrap().recv().unwrap();
        }
        wire.reply("200 OK", "", "done");
    });
    let mut sidecar = Sidecar::start(&[]);
    sidecar.serve(&member);
    let mut idle = Wire::connect(sidecar.listen);
    let mut busy = Wire::connect(sidecar.listen);
    idle.get("/");
    busy.start("GET", "/slow", "");
    until("the member has it", || member.count() == 2);
    sidecar.terminate();
    assert!(idle.head().is_err());
    until("it stops listening", || {
        TcpStream::connect(sidecar.listen).is_err()
    });
    release.send(()).unwrap();
    assert_eq!(busy.answer().text(), "done");
    assert!(sidecar.child.wait().unwrap().success());
}

#[test]
fn during_the_drain_delay_it_serves_and_asks_clients_to_close() {
    let sidecar = Sidecar::start(&["--drain-delay", "10m", "--plain-io"]);
    let member = Member::ok();
    sidecar.serve(&member);
    sidecar.terminate();
    let answer = Wire::connect(sidecar.listen).get("/");
    assert_eq!(answer.status(), 200);
    assert_eq!(answer.header("connection"), Some("close"));
}

#[test]
fn a_request_that_never_ends_holds_it_up_only_for_the_drain_timeout() {
    let mut sidecar = Sidecar::start(&["--drain-timeout", "100ms"]);
    let member = Member::new(|_, _| {});
    sidecar.serve(&member);
    let mut client = Wire::connect(sidecar.listen);
    client.start("GET", "/", "");
    until("the member has it", || member.count() == 1);
    kill_process(Pid::from_child(&sidecar.child), Signal::TERM).unwrap();
    assert!(sidecar.child.wait().unwrap().success() && client.head().is_err());
}

#[test]
fn bad_requests_are_logged_with_their_reason_but_not_every_one() {
    let mut sidecar = Sidecar::start(&["--access-log"]);
    let member = Member::ok();
    sidecar.serve(&member);
    let started = std::time::Instant::now();
    for _ in 0..50 {
        let refusal = Wire::connect(sidecar.listen)
            .send("GET /\x01 HTTP/1.1\r\n\r\n")
            .answer();
        assert_eq!(refusal.status(), 400);
    }
    let seconds = started.elapsed().as_secs() as usize;
    Wire::connect(sidecar.listen).get("/a<b");
    let entries =
        (&mut sidecar.log).map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
    let refusals: Vec<_> = (entries.take_while(|entry| entry["target"] != "/a<b"))
        .filter(|entry| entry["message"] == "refused a request")
        .collect();
    assert!((1..=seconds + 2).contains(&refusals.len()), "{refusals:?}");
    assert!(refusals[0]["why"].as_str().unwrap().contains("URI"));
}

#[test]
fn wrong_flags_are_named() {
    let taken = Member::ok();
    let url = format!("http://{}", taken.address);
    for (flags, says) in [
        (
            "a --pool b --listen 127.0.0.1:0",
            "one --listen for each --pool",
        ),
        ("Not/Valid --listen 127.0.0.1:0", "NAMESPACE/NAME"),
        (
            &format!("a --listen {}", taken.address),
            "--listen: cannot listen on",
        ),
        ("a --listen 127.0.0.1:0 --purge-from 127.0.0.1", "--gateway"),
    ] {
        let output = Command::new(PROGRAM)
            .args(["--operator", &url, "--pool"])
            .args(flags.split(' '))
            .output()
            .unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && error.contains(says), "{error}");
    }
}
