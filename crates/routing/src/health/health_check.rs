//! The pings and probes that one suspicion leads to, as a state machine: from the first of them,
//! through an ejection, to the member's return.

use std::time::Duration;

use super::{Cause, Comparison, Fault, Next, Party, Probed, member::ping_limit};
use crate::{MemberId, Millis, members::Members, route::Peer};

/// A step for the caller to take, before it asks for the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Wait for this long.
    Wait(Duration),
    /// Ping the member, allow this long for each of connecting and the response, and call
    /// [`HealthCheck::pinged`].
    Ping(Duration),
    /// Probe this peer, wait for at most this long, and call [`HealthCheck::probed`].
    Probe(Peer, Duration),
    /// Ask the member's agent how long ago its cache passed a check, and call [`HealthCheck::vouched`].
    AskAgent,
    /// Note that the member is out of use.
    Ejected(Cause),
    /// Note that it is in use again.
    Restored,
}

#[derive(Debug)]
enum Stage {
    Pinging {
        since: Millis,
    },
    Comparing {
        comparison: Comparison,
        reference: Peer,
        /// Set until its agent has had the chance to spare the origin the probes.
        asks_agent: bool,
    },
    /// The member is out of use, and is tried after each `wait`.
    Recovering {
        cause: Cause,
        wait: Duration,
        /// Which of the member's ejections this is.
        ejection: u64,
        has_waited: bool,
    },
    Over,
}

/// One inquiry into one member's health.
#[derive(Debug)]
pub struct HealthCheck {
    member: MemberId,
    /// Tells the member from the same one at a later address.
    health: u64,
    stage: Stage,
    news: Option<Step>,
}

impl HealthCheck {
    /// A ping, unless one is under way or has only just ended.
    pub fn ping(members: &mut Members, member: MemberId, now: Millis) -> Option<Self> {
        let table = members.table().clone();
        let health = members.health(member)?;
        let is_due = health.begin_ping(&table.settings().timeouts, now);
        is_due.then(|| Self::new(member, health.id, Stage::Pinging { since: now }))
    }

    /// Probes of the member and of `reference` in turn, unless the last were too recent. A member that `is_silent`
    /// may only be holding a long poll.
    pub(crate) fn probe_comparatively(
        members: &mut Members,
        member: MemberId,
        reference: Peer,
        is_silent: bool,
        now: Millis,
    ) -> Option<Self> {
        let table = members.table().clone();
        let health = members.health(member)?;
        let stage = Stage::Comparing {
            comparison: health.begin_comparison(&table.settings().timeouts, now)?,
            reference,
            asks_agent: is_silent && table.settings().fill.is_some(),
        };
        Some(Self::new(member, health.id, stage))
    }

    /// Takes in an attempt that got no response, and ejects its member if it cannot be connected to.
    pub fn blame(
        members: &mut Members,
        member: MemberId,
        fault: Fault,
        now: Millis,
    ) -> Option<Self> {
        match fault {
            Fault::Upload | Fault::Stale | Fault::HeadTooLarge => None,
            Fault::Unreachable(cause) => {
                members.failed(member, now);
                let mut check = Self::new(member, members.health_id(member)?, Stage::Over);
                check.eject(members, cause?, false);
                check.news.is_some().then_some(check)
            }
            Fault::Broken | Fault::TimedOut | Fault::Hung => {
                members.failed(member, now);
                members.health(member)?.failed(now);
                None
            }
        }
    }

    fn new(member: MemberId, health: u64, stage: Stage) -> Self {
        Self {
            member,
            health,
            stage,
            news: None,
        }
    }

    /// Whose health it is about.
    pub fn member(&self) -> MemberId {
        self.member
    }

    /// What to do now. `None` means that it is over.
    pub fn next_step(&mut self, members: &mut Members, now: Millis) -> Option<Step> {
        if let Some(news) = self.news.take() {
            return Some(news);
        }
        let table = members.table().clone();
        let timeouts = &table.settings().timeouts;
        let health = members
            .health(self.member)
            .filter(|it| it.id == self.health)?;
        let own = Peer::Member(self.member);
        match &mut self.stage {
            Stage::Over => None,
            Stage::Pinging { .. } => Some(Step::Ping(ping_limit(timeouts))),
            Stage::Comparing {
                asks_agent: true, ..
            } => Some(Step::AskAgent),
            Stage::Comparing {
                comparison,
                reference,
                ..
            } => match comparison.next() {
                Next::Probe(Party::Suspect, limit) => Some(Step::Probe(own, limit)),
                Next::Probe(Party::Reference, limit) => Some(Step::Probe(*reference, limit)),
                Next::Done(finding) => {
                    health.end_comparison(finding, now);
                    self.stage = Stage::Over;
                    self.eject(members, finding?, true);
                    self.news.take()
                }
            },
            Stage::Recovering { ejection, .. } if *ejection != health.ejections => None,
            Stage::Recovering { .. } if health.ejected().is_none() => {
                self.stage = Stage::Over;
                Some(Step::Restored)
            }
            Stage::Recovering {
                cause,
                wait,
                has_waited,
                ..
            } => Some(match std::mem::replace(has_waited, true) {
                false => Step::Wait(*wait),
                true if cause.needs_probe() => Step::Probe(own, timeouts.response / 8),
                true => Step::Ping(timeouts.connect),
            }),
        }
    }

    /// Takes in the result of [`Step::Ping`].
    pub fn pinged(&mut self, members: &mut Members, result: Result<(), Cause>, now: Millis) {
        let Stage::Pinging { since } = self.stage else {
            return self.tried(members, result.is_ok());
        };
        self.stage = Stage::Over;
        if let Some(health) = members
            .health(self.member)
            .filter(|it| it.id == self.health)
        {
            health.end_ping(now);
            if let (Err(cause), false) = (result, health.responded_since(since)) {
                self.eject(members, cause, true);
            }
        }
    }

    /// Takes in the result of [`Step::AskAgent`].
    pub fn vouched(&mut self, members: &mut Members, checked: Option<Millis>, now: Millis) {
        /// An agent checks every five seconds. By default a member is silent for eight before it is probed.
        const VOUCHES_FOR: Millis = 7000;
        if checked.is_some_and(|age| age < VOUCHES_FOR) {
            self.stage = Stage::Over;
            let health = members.health(self.member);
            if let Some(health) = health.filter(|it| it.id == self.health) {
                health.end_comparison(None, now);
            }
        } else if let Stage::Comparing { asks_agent, .. } = &mut self.stage {
            *asks_agent = false;
        }
    }

    /// Takes in the result of [`Step::Probe`].
    pub fn probed(&mut self, members: &mut Members, result: Probed) {
        match &mut self.stage {
            Stage::Comparing { comparison, .. } => comparison.record(result),
            _ => self.tried(members, matches!(result, Probed::Served(_))),
        }
    }

    fn tried(&mut self, members: &mut Members, is_well: bool) {
        if let Stage::Recovering {
            cause,
            wait,
            ejection,
            has_waited,
        } = &mut self.stage
        {
            (*wait, *has_waited) = (cause.wait_after(*wait), false);
            let health = members.health(self.member);
            if is_well && health.is_some_and(|it| (it.id, it.ejections) == (self.health, *ejection))
            {
                members.restore(self.member);
            }
        }
    }

    fn eject(&mut self, members: &mut Members, cause: Cause, can_connect: bool) {
        if let Some((wait, ejection)) = members.eject(self.member, cause, can_connect) {
            self.news = Some(Step::Ejected(cause));
            self.stage = Stage::Recovering {
                cause,
                wait,
                ejection,
                has_waited: false,
            };
        }
    }
}
