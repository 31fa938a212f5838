//! How many connections a process and its listeners may have.

use std::collections::VecDeque;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::task::AbortHandle;

/// Raises the soft limit on open files, which is often 1,024. If it cannot be raised, it stands.
pub fn raise_file_limit() {
    let files = getrlimit(Resource::Nofile);
    let raised = Rlimit {
        current: files.maximum,
        ..files
    };
    if let Err(error) = setrlimit(Resource::Nofile, raised) {
        tracing::warn!(%error, limit = files.current, "cannot raise the limit on open files");
    }
}

/// A limit on open connections that closes the oldest to make room. If it refused the newest, idle
/// sockets could keep out the kubelet's probes and the API server.
pub struct ConnectionLimit {
    limit: usize,
    taken: VecDeque<AbortHandle>,
}

impl ConnectionLimit {
    /// Room for `limit` connections.
    pub fn new(limit: usize) -> Self {
        Self {
            limit,
            taken: VecDeque::new(),
        }
    }

    /// Takes in the task of a new connection.
    pub fn take(&mut self, task: AbortHandle) {
        self.taken.retain(|task| !task.is_finished());
        self.taken.push_back(task);
        let excess = self.taken.len().saturating_sub(self.limit);
        self.taken.drain(..excess).for_each(|oldest| oldest.abort());
    }
}
