//! Agents that are processes of their own, one beside each member, as in pods.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use anyhow::Result;
use hitlane_e2e::command::command;

use crate::sandbox::{Process, path};

/// Each test is a process of its own.
static ARE_APART: AtomicBool = AtomicBool::new(false);

/// Where the first member's agent listens, if a link has its usual port.
pub const BEHIND_LINK: &str = "127.0.0.11:15087";
static HAS_LINK: AtomicBool = AtomicBool::new(false);

/// From now on, each cache is configured for an agent at its own address.
pub fn set_apart() {
    ARE_APART.store(true, SeqCst);
}

pub fn are_apart() -> bool {
    ARE_APART.load(SeqCst)
}

/// From now on, the first member's agent listens at [`BEHIND_LINK`].
pub fn set_behind_link() {
    HAS_LINK.store(true, SeqCst);
}

/// Where the agent of the cache at this address listens.
pub fn of(cache: &str) -> String {
    match are_apart() {
        true if cache.starts_with("127.0.0.11:") && HAS_LINK.load(SeqCst) => BEHIND_LINK.into(),
        true => cache.replace(":8080", ":15077"),
        false => "127.0.0.1:15077".into(),
    }
}

pub fn admin(cache: &str) -> String {
    cache.replace(":8080", ":15076")
}

/// It keeps its index and its state from one start to the next.
pub fn start(cache: &str) -> Result<Process> {
    start_with(cache, "")
}

pub fn start_with(cache: &str, flags: &str) -> Result<Process> {
    let (listen, admin) = (of(cache), admin(cache));
    let mut agent = command(&format!(
        "hitlane-sidecar --operator http://127.0.0.1:18000 --fill-pool default/assets \
         --fill {listen} --admin {admin} {flags} --fill-index"
    ));
    let folder = path(&format!("index-{cache}"));
    agent.arg(&folder).arg("--state-dir").arg(&folder);
    Process::start("agents", &mut agent, &listen)
}
