//! Carries routing's [`HealthCheck`]s out on the world's caches.

use std::time::Duration;

use hitlane_routing::health::{Cause, HealthCheck, Probed, Step};
use hitlane_routing::{MemberId, millis};

use super::{Outage, Running, World};

impl World {
    pub(super) fn start_health_check(&mut self, client: usize, health_check: HealthCheck) {
        self.health_checks.push(Running {
            client,
            health_check,
            due: self.now(),
            unanswered: None,
        });
        self.run_health_checks();
    }

    /// Takes every step that is due by now.
    pub(super) fn run_health_checks(&mut self) {
        let mut health_checks = std::mem::take(&mut self.health_checks);
        health_checks.retain_mut(|running| self.advance(running).is_some());
        self.health_checks = health_checks;
    }

    /// `None` once it is over.
    fn advance(&mut self, running: &mut Running) -> Option<()> {
        let Running {
            client,
            health_check,
            due,
            unanswered,
        } = running;
        while *due <= self.now() {
            let members = &mut self.routers.get_mut(*client)?.members;
            match unanswered.take() {
                Some(Step::Ping(_)) => health_check.pinged(members, Err(Cause::Silent), *due),
                Some(_) => health_check.probed(members, Probed::Unanswered),
                None => {}
            }
            let step = health_check.next_step(members, *due)?;
            let outage = match step {
                Step::Probe(peer, _) => peer.member().and_then(|member| self.outage(member)),
                _ => self.outage(health_check.member()),
            };
            let members = &mut self.routers[*client].members;
            match (step, outage) {
                (Step::Wait(time), _) => *due += millis(time),
                (Step::Ping(limit), Some(Outage::Frozen))
                | (Step::Probe(_, limit), Some(Outage::Frozen | Outage::Stuck)) => {
                    (*due, *unanswered) = (*due + millis(limit), Some(step));
                }
                (Step::Ping(_), Some(Outage::Refusing)) => {
                    health_check.pinged(members, Err(Cause::Refusing), *due)
                }
                (Step::Ping(_), _) => health_check.pinged(members, Ok(()), *due),
                (Step::Probe(..), Some(_)) => health_check.probed(members, Probed::Failed),
                (Step::Probe(..), None) => {
                    health_check.probed(members, Probed::Served(Duration::ZERO))
                }
                (Step::AskAgent, outage) => {
                    health_check.vouched(members, outage.is_none().then_some(0), *due)
                }
                (Step::Ejected(_) | Step::Restored, _) => {}
            }
        }
        Some(())
    }

    fn outage(&self, member: MemberId) -> Option<Outage> {
        self.caches.get(self.place(member)?)?.outage
    }
}
