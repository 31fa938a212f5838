//! What stands in for pods' readiness: whether a member accepts a connection.
//!
//! Proxies fail over by themselves. This is for those who cannot: DNS, and Envoy on xDS alone.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use futures::{StreamExt, stream};
use hitlane_control::Reach;
use hitlane_routing::{Address, MemberSpec, Millis, Plan};
use hitlane_upstream::Upstream;

use super::Pool;

/// Time between rounds of probes.
pub(super) const INTERVAL: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(2);
const AT_ONCE: usize = 64;

/// One lost probe is not an outage.
const FAILURES: u32 = 2;

/// After a shorter outage a member gets its keys back at once. After a longer one the others have
/// cached them, so it is worth warming.
const LONG_OUTAGE: Millis = 30_000;

/// The members of one pool that are failing their probes.
#[derive(Default)]
pub(super) struct Health(HashMap<Address, Outage>);

#[derive(Clone, Copy)]
struct Outage {
    since: Millis,
    failures: u32,
}

impl Health {
    pub fn targets(pool: &Pool) -> impl Iterator<Item = Address> {
        pool.members
            .iter()
            .filter_map(|member| member.address.clone())
    }

    /// Whether each address accepted a connection.
    pub async fn probe(targets: HashSet<Address>) -> HashMap<Address, bool> {
        let probes = stream::iter(targets).map(|address| async move {
            let accepted = match Upstream::at(&address, None, Reach::Machine) {
                Ok(member) => member.is_listening(TIMEOUT).await,
                Err(_) => false,
            };
            (address, accepted)
        });
        probes.buffer_unordered(AT_ONCE).collect().await
    }

    pub fn record(&mut self, pool: &Pool, answers: &HashMap<Address, bool>, now: Millis) {
        let failed = Self::targets(pool).filter(|address| answers.get(address) == Some(&false));
        let outages = failed.map(|address| {
            let last = self.0.get(&address).copied().unwrap_or(Outage {
                since: now,
                failures: 0,
            });
            (
                address,
                Outage {
                    failures: last.failures.saturating_add(1),
                    ..last
                },
            )
        });
        self.0 = outages.collect();
    }

    /// `members` as the planner should see them.
    pub fn for_plan(&self, members: &[MemberSpec], now: Millis) -> Vec<MemberSpec> {
        let is_down = |outage: &Outage| now.saturating_sub(outage.since) >= LONG_OUTAGE;
        self.mark(members, is_down, |member| {
            !member.drain && member.weight > 0
        })
    }

    /// `members` as clients should see them.
    pub fn for_table(&self, members: &[MemberSpec], plan: &Plan) -> Vec<MemberSpec> {
        let serves = |member: &MemberSpec| {
            plan.member(&member.name)
                .is_some_and(|cells| !cells.serving.is_empty())
        };
        self.mark(members, |outage| outage.failures >= FAILURES, serves)
    }

    /// `members` as they are, even if that is all down.
    pub fn as_probed(&self, members: &[MemberSpec]) -> Vec<MemberSpec> {
        let is_failing = |address| {
            self.0
                .get(address)
                .is_some_and(|it| it.failures >= FAILURES)
        };
        let probed = members.iter().map(|member| MemberSpec {
            ready: !member.address.as_ref().is_some_and(is_failing),
            ..member.clone()
        });
        probed.collect()
    }

    /// If that would leave nobody who `serves`, none is marked: the fault may be on this machine,
    /// and clients that cannot connect either will say so.
    fn mark(
        &self,
        members: &[MemberSpec],
        is_down: impl Fn(&Outage) -> bool,
        serves: impl Fn(&MemberSpec) -> bool,
    ) -> Vec<MemberSpec> {
        let is_down = |member: &MemberSpec| {
            member
                .address
                .as_ref()
                .and_then(|address| self.0.get(address))
                .is_some_and(&is_down)
        };
        let anyone_left = members
            .iter()
            .any(|member| !is_down(member) && serves(member));
        let mark = |member: &MemberSpec| MemberSpec {
            ready: !(anyone_left && is_down(member)),
            ..member.clone()
        };
        members.iter().map(mark).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::local::plane::settled;

    #[test]
    fn an_outage_reaches_the_table_soon_and_the_plan_late_unless_it_is_everyones() {
        let member =
            |name, port| MemberSpec::new(name, format!("127.0.0.1:{port}").parse().unwrap());
        let pool = Pool {
            members: vec![member("a", 1), member("b", 2)],
            ..Pool::default()
        };
        let plan = settled(&Plan::default(), &pool);
        let mut health = Health::default();
        let mut after = |accepted: [bool; 2], now| {
            health.record(&pool, &Health::targets(&pool).zip(accepted).collect(), now);
            let seen = [
                health.for_table(&pool.members, &plan),
                health.for_plan(&pool.members, now),
            ];
            seen.map(|members| members.iter().filter(|member| member.ready).count())
        };
        assert_eq!(after([true, false], 0), [2, 2]);
        assert_eq!(after([true, false], 1000), [1, 2]);
        assert_eq!(after([false, false], LONG_OUTAGE), [1, 1]);
        assert_eq!(after([false, false], 2 * LONG_OUTAGE), [2, 2]);
        assert_eq!(after([true, true], 3 * LONG_OUTAGE), [2, 2]);
    }
}
