//! `hitlane local`, as a process in front of real caches.

mod handoff;
mod manifests;
mod reload;
mod serving;

use std::{fs, net::SocketAddr, path::PathBuf, process::Stdio, time::Duration};

use hitlane::harness::{Cache, Client, Origin, Sidecar};
use hitlane_testkit::{PATIENCE, eventually};
use hitlane_xds::ClientConfig;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};
use tokio::sync::watch;

use crate::hitlane;

/// A spec under which a key goes to its owner and nowhere else, and changes apply at once.
const PLAIN: &str = "{hot: {mode: Disabled}, selection: {trials: Never}, handoff: {duration: 0s}}";

fn pool(name: &str, spec: &str) -> String {
    format!(
        "---\napiVersion: hitlane.dev/v1alpha1\nkind: ContentPool\nmetadata: {{name: {name}}}\nspec: {spec}\n"
    )
}

/// `more` is further fields of the spec, such as `drain: true`.
fn server(name: &str, pool: &str, address: SocketAddr, more: &str) -> String {
    format!(
        "---\napiVersion: hitlane.dev/v1alpha1\nkind: CacheServer\nmetadata: {{name: {name}}}\n\
         spec: {{pool: {pool}, address: \"{address}\", {more}}}\n"
    )
}

/// The pool `assets`, with the members `cN` for each N in `members`.
fn manifest(spec: &str, caches: &[Cache], members: impl IntoIterator<Item = usize>) -> String {
    let members = members
        .into_iter()
        .map(|n| server(&format!("c{n}"), "assets", caches[n].address(), ""));
    pool("assets", spec) + &members.collect::<String>()
}

async fn caches(count: usize, capacity: usize) -> (Origin, Vec<Cache>) {
    let origin = Origin::start().await.unwrap();
    let caches = Cache::start_many(&origin, count, capacity).await.unwrap();
    (origin, caches)
}

/// The member that answers each of 200 keys.
async fn owners(proxy: SocketAddr) -> Vec<String> {
    let client = Client::new();
    let mut owners = Vec::new();
    for key in 0..200 {
        let answer = client.get(proxy, &format!("/key/{key}")).await.unwrap();
        assert_eq!(answer.status, 200, "{}", answer.text());
        owners.push(answer.server().unwrap().to_owned());
    }
    owners
}

/// A running `hitlane local` with a proxy and xDS, and its folder.
struct Local {
    folder: TempDir,
    child: Child,
    log: watch::Receiver<Vec<String>>,
}

impl Local {
    async fn start(manifest: &str, args: &[&str]) -> Self {
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join("pool.yaml"), manifest).unwrap();
        Self::start_in(folder, args).await
    }

    async fn start_in(folder: TempDir, args: &[&str]) -> Self {
        let mut command = Command::from(hitlane(&["local", "-f", "pool.yaml"]));
        command
            .args(["--listen", "127.0.0.1:0", "--xds", "127.0.0.1:0"])
            .args(args);
        command
            .current_dir(&folder)
            .env("XDG_STATE_HOME", folder.path().join("state"));
        let mut child = command
            .stderr(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(child.stderr.take().unwrap()).lines();
        let (sender, log) = watch::channel(Vec::new());
        tokio::spawn(async move {
            while let Ok(Some(line)) = lines.next_line().await {
                println!("{line}");
                sender.send_modify(|log| log.push(line));
            }
        });
        let local = Self { folder, child, log };
        local.line(0, "every listener is ready").await;
        local
    }

    /// Waits for a line of the log with `text`, after the first `skip` lines.
    async fn line(&self, skip: usize, text: &str) -> String {
        let find = |log: &[String]| {
            log.iter()
                .skip(skip)
                .find(|line| line.contains(text))
                .cloned()
        };
        let mut log = self.log.clone();
        let found = tokio::time::timeout(PATIENCE, log.wait_for(|log| find(log).is_some())).await;
        let log = found
            .ok()
            .and_then(Result::ok)
            .unwrap_or_else(|| panic!("the log never said {text:?}"));
        find(&log).unwrap()
    }

    fn has_said(&self, text: &str) -> bool {
        self.log.borrow().iter().any(|line| line.contains(text))
    }

    async fn address(&self, what: &str) -> SocketAddr {
        let line = self.line(0, &format!("serving {what} on ")).await;
        line.rsplit(' ').next().unwrap().parse().unwrap()
    }

    async fn proxy(&self) -> SocketAddr {
        self.address("pool default/assets").await
    }

    async fn sidecars(&self, count: usize) -> Vec<Sidecar> {
        let operator = format!("http://{}", self.address("xDS").await);
        let start = |n| {
            Sidecar::start(
                ClientConfig::new(operator.parse().unwrap(), format!("s{n}")),
                "assets".parse().unwrap(),
            )
        };
        futures::future::try_join_all((0..count).map(start))
            .await
            .unwrap()
    }

    fn file(&self) -> PathBuf {
        self.folder.path().join("pool.yaml")
    }

    /// Saves the manifest as editors do, by renaming, and waits for a line with `expected`.
    async fn edit(&self, manifest: impl AsRef<[u8]>, expected: &str) -> String {
        let skip = self.log.borrow().len();
        let draft = self.folder.path().join("draft");
        fs::write(&draft, manifest).unwrap();
        fs::rename(draft, self.file()).unwrap();
        self.line(skip, expected).await
    }

    /// Sends SIGTERM, and expects a clean exit.
    async fn stop(mut self) -> TempDir {
        let kill = format!("kill -TERM {}", self.child.id().unwrap());
        assert!(
            Command::new("sh")
                .args(["-c", &kill])
                .status()
                .await
                .unwrap()
                .success()
        );
        assert!(self.child.wait().await.unwrap().success());
        self.folder
    }
}
