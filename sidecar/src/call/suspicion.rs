//! What one request's fate says of its member's health.

use std::time::Instant;

use hitlane_routing::{
    Millis, Verdict,
    health::{Cause, Overdue, patience},
};
use http::StatusCode;
use tokio::time::sleep;

use super::Call;
use crate::{error::Failure, proxy::Target};

/// An overdue request is looked at this many times in the time that it takes to be overdue.
const LOOKS: u32 = 4;

impl Call {
    /// Notes the start of a response.
    pub(super) fn heard_from(
        &self,
        target: &Target,
        status: StatusCode,
        verdict: Verdict,
        now: Millis,
    ) {
        let is_back = target
            .upstream
            .health
            .lock()
            .responded(status, verdict, now);
        if is_back {
            self.proxy.restore(target);
        }
        if status.is_server_error() {
            self.examine_if_failing(target, now);
        } else {
            self.proxy.note_served(now);
        }
    }

    /// Notes an attempt that got no response.
    pub(super) fn blame(&self, target: &Target, failure: Failure) -> Failure {
        self.proxy.blame(target, &failure);
        self.examine_if_failing(target, self.proxy.clock(Instant::now()));
        failure
    }

    #[cold]
    fn examine_if_failing(&self, target: &Target, now: Millis) {
        let keeps_failing =
            (target.upstream.health.lock()).keeps_failing(self.proxy.last_served(), now);
        if keeps_failing {
            self.examine(target, now);
        }
    }

    /// Has the member examined in the background, with this request's next candidate as the witness.
    fn examine(&self, suspect: &Target, now: Millis) {
        let witness = (suspect.member.zip(self.proxy.routing()))
            .and_then(|(member, routing)| routing.fallback(self.route.as_ref(), &[member]));
        let Some(witness) = witness else {
            return;
        };
        let timeouts = &self.table.settings().timeouts;
        let examination = suspect
            .upstream
            .health
            .lock()
            .begin_examination(timeouts, now);
        if let Some(examination) = examination {
            let (parties, headers) = ([suspect.clone(), witness], self.head.for_probe());
            tokio::spawn(self.proxy.clone().examine(examination, parties, headers));
        }
    }

    /// Completes when a member that has had this request since `sent` is found to hang.
    pub(crate) async fn hang(&self, target: &Target, sent: Instant) -> Cause {
        let (timeouts, health) = (&self.table.settings().timeouts, &target.upstream.health);
        let sent = self.proxy.clock(sent);
        loop {
            let now = self.proxy.clock(Instant::now());
            let overdue = health.lock().overdue(sent, timeouts, now);
            match overdue {
                Overdue::Hangs(cause) => return cause,
                Overdue::Wait => {}
                Overdue::Ping | Overdue::Examine => self.proxy.check_on(target, timeouts).await,
            }
            if overdue == Overdue::Examine {
                self.examine(target, now);
            }
            if overdue == Overdue::Wait || !health.lock().hangs() {
                sleep(patience(timeouts) / LOOKS).await;
            }
        }
    }
}
