//! Carries out routing's decisions on members' health: examines them, ejects them and restores them.

use std::{
    fmt::Display,
    time::{Duration, Instant},
};

use hitlane_routing::{
    health::{Cause, Examination, Next, Party, Probed},
    settings::Timeouts,
};
use http::HeaderMap;
use tokio::time::sleep;

use crate::{Proxy, error::Failure, proxy::Target, upstream::cause_of};

/// What an ejection rests on.
enum Grounds {
    CannotConnect,
    Ping,
    /// Probes with these headers.
    Probes(HeaderMap),
}

impl Proxy {
    /// Notes an attempt that got no response.
    pub(crate) fn blame(&self, target: &Target, failure: &Failure) {
        match failure {
            Failure::Upload | Failure::Stale | Failure::HeadTooLarge => return,
            Failure::Connect(error) => {
                if let Some(cause) = cause_of(error) {
                    self.eject(target, cause, Grounds::CannotConnect, failure);
                }
            }
            Failure::Broken(_) | Failure::Timeout(_) | Failure::Hung => {
                target
                    .upstream
                    .health
                    .lock()
                    .failed(self.clock(Instant::now()));
            }
        }
        if let Some((member, mut routing)) = target.member.zip(self.routing()) {
            routing.router.failed(member);
        }
    }

    /// Pings a member, and ejects it if it answers neither that nor anything else meanwhile.
    pub(crate) async fn check_on(&self, target: &Target, timeouts: &Timeouts) {
        let asked = self.clock(Instant::now());
        if let Err(cause) = target.upstream.shared_ping(timeouts).await
            && !target.upstream.health.lock().responded_since(asked)
        {
            self.eject(
                target,
                cause,
                Grounds::Ping,
                "it answers neither requests nor a ping",
            );
        }
    }

    /// Probes a member and a witness in turn, and acts on the finding.
    pub(crate) async fn examine(
        self,
        mut examination: Examination,
        [suspect, witness]: [Target; 2],
        headers: HeaderMap,
    ) {
        let finding = loop {
            let (target, limit) = match examination.next() {
                Next::Probe(Party::Suspect, limit) => (&suspect, limit),
                Next::Probe(Party::Witness, limit) => (&witness, limit),
                Next::Done(finding) => break finding,
            };
            examination.record(target.upstream.probe(&headers, limit).await);
        };
        if let Some(cause) = finding {
            let fault = match cause {
                Cause::Failing => "fails probes",
                _ => "leaves probes unanswered",
            };
            let why = format!("it {fault}, which {} serves", witness.upstream);
            self.eject(&suspect, cause, Grounds::Probes(headers), why);
        }
        let now = self.clock(Instant::now());
        suspect.upstream.health.lock().end_examination(finding, now);
    }

    /// Health changes under the routing lock, so that the router always agrees with it.
    fn eject(&self, target: &Target, cause: Cause, grounds: Grounds, why: impl Display) {
        let Some((member, mut routing)) = target.member.zip(self.routing()) else {
            return;
        };
        let (upstream, (serving, ejected)) = (&target.upstream, routing.census());
        let is_last = serving - ejected <= 1 && routing.upstreams.origin.is_none();
        let can_connect = !matches!(grounds, Grounds::CannotConnect);
        let wait = (routing.is_current(member, upstream))
            .then(|| upstream.health.lock().eject(cause, can_connect, is_last));
        let Some(wait) = wait.flatten() else {
            return;
        };
        routing.router.set_ejected(member, true);
        let task = tokio::spawn(
            self.clone()
                .await_return(target.clone(), cause, grounds, wait),
        );
        if let Some(earlier) = upstream.awaiting_return.lock().replace(task.abort_handle()) {
            earlier.abort();
        }
        drop(routing);
        upstream.close_idle();
        self.metrics().ejections.inc();
        tracing::warn!(pool = %self.pool(), member = upstream.name(), address = %upstream.address(), %why, "ejected a member");
    }

    /// Tries an ejected member until it is well, or has left the table.
    async fn await_return(
        self,
        target: Target,
        cause: Cause,
        grounds: Grounds,
        mut wait: Duration,
    ) {
        let upstream = &target.upstream;
        loop {
            sleep(wait).await;
            let current = target.member.zip(self.routing());
            let Some(timeouts) = current
                .filter(|(member, routing)| routing.is_current(*member, upstream))
                .map(|(_, routing)| routing.router.table().settings().timeouts.clone())
                .filter(|_| upstream.health.lock().ejected().is_some())
            else {
                return;
            };
            let is_well = match &grounds {
                Grounds::Probes(headers) => matches!(
                    upstream.probe(headers, timeouts.response / 8).await,
                    Probed::Served(_)
                ),
                _ => upstream.ping(timeouts.connect).await.is_ok(),
            };
            if is_well {
                return self.restore(&target);
            }
            wait = cause.wait_after(wait);
        }
    }

    pub(crate) fn restore(&self, target: &Target) {
        let Some((member, mut routing)) = target.member.zip(self.routing()) else {
            return;
        };
        let upstream = &target.upstream;
        let was_ejected = upstream.health.lock().restore();
        if was_ejected && routing.is_current(member, upstream) {
            routing.router.set_ejected(member, false);
            drop(routing);
            tracing::info!(pool = %self.pool(), member = upstream.name(), "restored a member");
        }
    }
}
