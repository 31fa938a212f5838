//! Carries routing's [`Checkup`]s out on the world's caches.

use std::time::Duration;

use hitlane_routing::{
    MemberId, Millis,
    health::{Cause, Checkup, Probed, Step},
    millis,
};

use super::{Outage, World};

/// A checkup that waits until `due`.
pub(super) struct Running {
    client: usize,
    checkup: Checkup,
    due: Millis,
    /// The ping or the probe that times out then.
    unanswered: Option<Step>,
}

impl World {
    pub(super) fn start_checkup(&mut self, client: usize, checkup: Checkup) {
        self.checkups.push(Running {
            client,
            checkup,
            due: self.now(),
            unanswered: None,
        });
        self.run_checkups();
    }

    /// Takes every step that is due by now.
    pub(super) fn run_checkups(&mut self) {
        let mut checkups = std::mem::take(&mut self.checkups);
        checkups.retain_mut(|running| self.advance(running).is_some());
        self.checkups = checkups;
    }

    /// `None` once it is over.
    fn advance(&mut self, running: &mut Running) -> Option<()> {
        let Running {
            client,
            checkup,
            due,
            unanswered,
        } = running;
        while *due <= self.now() {
            let router = self.routers.get_mut(*client)?;
            match unanswered.take() {
                Some(Step::Ping(_)) => checkup.pinged(router, Err(Cause::Silent), *due),
                Some(_) => checkup.probed(router, Probed::Unanswered),
                None => {}
            }
            let step = checkup.next_step(router, *due)?;
            let outage = match step {
                Step::Probe(peer, _) => peer.member().and_then(|member| self.outage(member)),
                _ => self.outage(checkup.member()),
            };
            let router = &mut self.routers[*client];
            match (step, outage) {
                (Step::Wait(time), _) => *due += millis(time),
                (Step::Ping(limit), Some(Outage::Frozen))
                | (Step::Probe(_, limit), Some(Outage::Frozen | Outage::Stuck)) => {
                    (*due, *unanswered) = (*due + millis(limit), Some(step));
                }
                (Step::Ping(_), Some(Outage::Refusing)) => {
                    checkup.pinged(router, Err(Cause::Refusing), *due)
                }
                (Step::Ping(_), _) => checkup.pinged(router, Ok(()), *due),
                (Step::Probe(..), Some(_)) => checkup.probed(router, Probed::Failed),
                (Step::Probe(..), None) => checkup.probed(router, Probed::Served(Duration::ZERO)),
                (Step::Ejected(_) | Step::Restored, _) => {}
            }
        }
        Some(())
    }

    fn outage(&self, member: MemberId) -> Option<Outage> {
        self.caches.get(self.place(member)?)?.outage
    }
}
