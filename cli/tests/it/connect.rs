//! kubectl's flags decide which API server is asked, and as whom.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use serde_json::json;
use tempfile::TempDir;

use crate::{failure, hitlane};

/// The URL of an API server that refuses every request, with its own name and the caller's identity.
fn api_server(name: &'static str) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let identity: Vec<_> = BufReader::new(&stream)
                .lines()
                .map_while(Result::ok)
                .take_while(|line| !line.is_empty())
                .filter(|line| line.starts_with("authorization") || line.starts_with("impersonate"))
                .collect();
            let message = format!("<{name}; {}>", identity.join("; "));
            let body =
                json!({"kind": "Status", "status": "Failure", "code": 403, "message": message})
                    .to_string();
            let head = "HTTP/1.1 403 Forbidden\r\nconnection: close\r\ncontent-length";
            // The command leaves at its first refusal, and may have sent other requests.
            write!(stream, "{head}: {}\r\n\r\n{body}", body.len()).ok();
        }
    });
    url
}

#[test]
fn flags_override_the_contexts_cluster_user_and_groups() {
    let folder = TempDir::new().unwrap();
    let config = json!({
        "current-context": "usual",
        "contexts": [{"name": "usual", "context": {"cluster": "east", "user": "ann"}}],
        "clusters": (["east", "west"].map(|name| json!({"name": name, "cluster": {"server": api_server(name)}}))),
        "users": (["ann", "bo"].map(|name| json!({"name": name, "user": {"token": name}}))),
    });
    std::fs::write(folder.path().join("config"), config.to_string()).unwrap();
    let cases: [(&str, &[&str]); 6] = [
        ("status", &["<east; authorization: Bearer ann>"]),
        (
            "status --cluster west",
            &["<west; authorization: Bearer ann>"],
        ),
        ("check --user bo", &["<east; authorization: Bearer bo>"]),
        (
            "check --as cy --as-group dev --as-group ops",
            &[
                "Bearer ann",
                "impersonate-user: cy",
                "impersonate-group: dev",
                "impersonate-group: ops",
            ],
        ),
        ("check --cluster north", &["north"]),
        ("check --user cy", &["has no user cy"]),
    ];
    for (args, expected) in cases {
        let message = failure(
            hitlane(&["--kubeconfig", "config"])
                .args(args.split(' '))
                .env_clear()
                .current_dir(&folder),
        );
        assert!(
            expected.iter().all(|part| message.contains(part)),
            "{args}: {message}"
        );
    }
}
