//! `kubectl hitlane` and kubectl, side by side, through real proxies of every scheme.

use std::net::TcpStream;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use hitlane_e2e::command::{Daemon, run};
use hitlane_e2e::{Scenario, manifests, scenario, until};
use serde_json::{Value, json};

const TINYPROXY: &str = "Listen 127.0.0.1\nPort 3128\nBasicAuth ann sesame\n";

/// Each with whether it lets a client through. Only a client that uses the proxy can be refused.
const URLS: [(&str, bool); 10] = [
    ("http://ann:sesame@127.0.0.1:3128", true),
    ("http://ann:sesame2@127.0.0.1:3128", false),
    ("https://ann:sesame@127.0.0.1:3129", true),
    ("https://127.0.0.1:3129", false),
    ("socks5://127.0.0.1:1081", true),
    ("socks5://ann:sesame%40%3A@127.0.0.1:1080", true),
    ("socks5://ann:sesame%40%3A@127.0.0.1", true),
    ("socks5://ann:sesame@127.0.0.1:1080", false),
    ("socks5://127.0.0.1:1080", false),
    ("socks4://ann:sesame@127.0.0.1:1081", false),
];

/// The words of `line` are split at spaces.
fn start(line: &str, folder: &Path, port: u16) -> Result<Daemon> {
    let words: Vec<_> = line.split(' ').collect();
    let mut command = Command::new(words[0]);
    command.args(&words[1..]).current_dir(folder);
    let daemon = Daemon((command.stdout(Stdio::null()).stderr(Stdio::null())).spawn()?);
    until(line, || Ok(TcpStream::connect(("127.0.0.1", port))?))?;
    Ok(daemon)
}

#[scenario("proxies")]
fn own_node_it_gets_through_the_proxies_that_kubectl_does_and_shows_no_password(
    s: &Scenario,
) -> Result<()> {
    s.apply(&[manifests::pool("distant", &json!({}))])?;
    let folder = tempfile::tempdir()?;
    let state = std::env::var("HITLANE_E2E_STATE")?;
    let folder = folder.path();
    std::fs::write(folder.join("tinyproxy.conf"), TINYPROXY)?;
    // kubectl holds a proxy's certificate against the cluster's authority.
    let tls = "OPENSSL-LISTEN:3129,bind=127.0.0.1,reuseaddr,fork,verify=0,cert=api.crt,key=api.key";
    let _proxies = [
        start("tinyproxy -d -c tinyproxy.conf", folder, 3128)?,
        start(
            &format!("socat {tls} TCP:127.0.0.1:3128"),
            state.as_ref(),
            3129,
        )?,
        start(
            "microsocks -i 127.0.0.1 -p 1080 -u ann -P sesame@:",
            folder,
            1080,
        )?,
        start("microsocks -i 127.0.0.1 -p 1081", folder, 1081)?,
    ];
    let config = s.kubectl(&["config", "view", "--raw", "--minify", "-ojson"])?;
    let (mut config, file) = (
        serde_json::from_str::<Value>(&config)?,
        folder.join("config"),
    );
    for (url, is_let_through) in URLS {
        config["clusters"][0]["cluster"]["proxy-url"] = json!(url);
        std::fs::write(&file, config.to_string())?;
        let [theirs, ours] = [["get", "contentpools"], ["hitlane", "status"]].map(|args| {
            let mut kubectl = Command::new("kubectl");
            kubectl.args(args).args(["-n", s.namespace()]);
            run(kubectl.env("KUBECONFIG", &file), "").unwrap_or_else(|error| error.to_string())
        });
        for shown in [&theirs, &ours] {
            ensure!(
                shown.contains("distant") == is_let_through,
                "{url}: {shown}"
            );
        }
        ensure!(!ours.contains("sesame"), "{url}: {ours}");
        if !is_let_through {
            println!("{url}: {}", ours.trim());
        }
    }
    Ok(())
}
