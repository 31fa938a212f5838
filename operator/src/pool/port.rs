//! Finds out whether a pool's pods listen on its port. Their readiness does not say, and a new pool has no traffic
//! to show it.

use std::{io::ErrorKind, time::Duration};

use futures::future::join_all;
use hitlane_crds::Phase;
use hitlane_upstream::{Reach, Upstream};
use tokio::time::sleep;

use super::handle::Handle;

const MAX_TRIED: usize = 3;
const CONNECT_WITHIN: Duration = Duration::from_secs(1);
const TRY_EVERY: Duration = Duration::from_secs(2);

/// Follows the pool's summaries for ever. It connects only until some pod has been found to listen.
pub async fn run(handle: &Handle) {
    let mut summaries = handle.summary.subscribe();
    let mut open: Option<String> = None;
    while summaries.changed().await.is_ok() {
        let summary = summaries.borrow_and_update().clone().unwrap_or_default();
        let pods = (summary.members.values()).filter(|it| it.pod.is_some());
        let up = pods.filter(|it| it.phase != Phase::Down);
        let up: Vec<_> = (up.filter_map(|it| Some((it.address.as_ref()?, &it.figures)))).collect();
        open.take_if(|open| !up.iter().any(|it| it.0 == open));
        let answering = up.iter().find(|it| it.1.request_rate > 0.0);
        open = open.or(answering.map(|it| it.0.clone()));
        let tried = Vec::from_iter(up.iter().take(MAX_TRIED).filter(|_| open.is_none()));
        let results = join_all(tried.iter().map(|it| takes_connections(it.0))).await;
        let taking = (tried.iter().zip(&results)).find(|it| *it.1 == Some(true));
        open = open.or(taking.map(|(it, _)| it.0.clone()));
        let is_closed = !results.is_empty() && results.iter().all(|it| *it == Some(false));
        let found = open.as_ref().map(|_| true).or(is_closed.then_some(false));
        if std::mem::replace(&mut *handle.is_port_open.lock(), found) != found {
            handle.controller.wake();
        }
        if open.is_none() && !tried.is_empty() {
            sleep(TRY_EVERY).await;
        }
    }
}

/// Silence says nothing, as a NetworkPolicy may keep the operator out.
async fn takes_connections(address: &str) -> Option<bool> {
    let member = Upstream::at(&address.parse().ok()?, None, Reach::Network).ok()?;
    match member.dial(CONNECT_WITHIN).await {
        Ok(_) => Some(true),
        Err(error) => (error.kind() == ErrorKind::ConnectionRefused).then_some(false),
    }
}
