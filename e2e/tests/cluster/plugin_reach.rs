//! What `kubectl hitlane` can reach, and what it says of a sidecar that cannot reach the operator.

use std::io::{BufRead, BufReader, Write, copy};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::process::Command;

use anyhow::{Result, ensure};
use hitlane_e2e::{Client, Scenario, api, command, manifests, network::BlackHole, scenario, until};
use serde_json::{Value, json};

use crate::plugin::{await_finding, text};

/// The API server's certificate has this name. The port is closed, so only the proxy leads there.
const FAR: &str = "kubernetes.default.svc:1";

/// An HTTP proxy that tunnels what is meant for [`FAR`] to the API server.
fn proxy() -> Result<SocketAddr> {
    fn tunnel(mut near: TcpStream) -> Result<()> {
        let lines = BufReader::new(&near).lines().map_while(Result::ok);
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        ensure!(head.first() == Some(&format!("CONNECT {FAR} HTTP/1.1")));
        let far = TcpStream::connect("127.0.0.1:6443")?;
        near.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
        std::thread::scope(|scope| {
            scope.spawn(|| copy(&mut &far, &mut &near));
            copy(&mut &near, &mut &far).ok();
            Ok(far.shutdown(Shutdown::Both)?)
        })
    }
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let address = listener.local_addr()?;
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            std::thread::spawn(|| tunnel(stream));
        }
    });
    Ok(address)
}

#[scenario("proxy")]
fn own_node_it_connects_as_kubectl_does_through_a_proxy_with_a_credential_plugin(
    s: &Scenario,
) -> Result<()> {
    s.apply(&[manifests::pool("distant", &json!({}))])?;
    let account = format!("--serviceaccount={}:default", s.namespace());
    let role = "--clusterrole=hitlane-view";
    s.kubectl(&["create", "rolebinding", "view", role, &account])?;
    let version = "client.authentication.k8s.io/v1";
    let token = s.kubectl(&["create", "token", "default"])?;
    let credential =
        json!({"apiVersion": version, "kind": "ExecCredential", "status": {"token": token.trim()}});
    let exec = json!({"apiVersion": version, "command": "echo", "args": [credential.to_string()], "interactiveMode": "Never"});
    let authority = std::env::var("HITLANE_E2E_STATE")? + "/ca.crt";
    let cluster = json!({"server": format!("https://{FAR}"), "certificate-authority": authority});
    let context = json!({"cluster": "far", "user": "ann", "namespace": s.namespace()});
    let files = [
        json!({"current-context": "", "users": [{"name": "ann", "user": {"exec": exec}}]}),
        json!({
            "current-context": "far",
            "clusters": [{"name": "far", "cluster": cluster}],
            "contexts": [{"name": "far", "context": context}],
        }),
    ];
    let folder = tempfile::tempdir()?;
    let proxy = proxy()?;
    for (name, file) in ["users", "clusters"].iter().zip(files) {
        std::fs::write(folder.path().join(name), file.to_string())?;
    }
    for args in [["get", "contentpools"], ["hitlane", "status"]] {
        let mut kubectl = Command::new("kubectl");
        (kubectl.args(args).current_dir(&folder))
            .env("KUBECONFIG", "users:missing:clusters")
            .env("HTTPS_PROXY", proxy.to_string())
            .env("NO_PROXY", "example.com,");
        let shown = until("the role is in force", || command::run(&mut kubectl, ""))?;
        assert!(shown.contains("distant"), "{shown}");
    }
    Ok(())
}

#[scenario("cutoff")]
fn own_node_check_finds_a_sidecar_that_is_cut_off_from_the_operator(s: &Scenario) -> Result<()> {
    s.apply(&[
        manifests::pool("pool", &json!({})),
        manifests::server("member", "pool", "127.0.0.1:1"),
        manifests::clients("client", 2, "pool"),
    ])?;
    let clients = Client::find(s, "app=client", 2)?;
    let ip = api::address(&s.get("pods", clients[0].pod())?, 0)?.ip();
    let hole = BlackHole::open("cutoff", &[format!("ip saddr {ip} tcp dport 18000")])?;
    await_finding(s, "CutOff", clients[0].pod(), "port 18000")?;
    let report = text(s, &["check"]).unwrap_err().to_string();
    assert!(!report.contains(clients[1].pod()), "{report}");

    // One who may only view is told what was left out.
    s.kubectl(&[
        "create",
        "rolebinding",
        "view",
        "--clusterrole=view",
        "--user=ann",
    ])?;
    let report = until("ann may view", || text(s, &["check", "--as=ann", "-ojson"]))?;
    assert_eq!(serde_json::from_str::<Value>(&report)?["unasked"], 2);

    drop(hole);
    until("all is well", || text(s, &["check"])).map(drop)
}
