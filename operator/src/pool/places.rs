//! A managed pool with no volumes has `replicas` places. A new pod gets keys only when it is ready and a place
//! is free, and a pod that terminates waits for its heir. So keys and objects move from the one to the other, and
//! no third member must find room for them.

use std::collections::BTreeMap;

use hitlane_routing::fill::transfer::HEIR_WITHIN;
use hitlane_routing::{Millis, Plan, millis};

use super::membership::Entry;

/// Changes the members' specs for the plan that follows `last`.
pub fn assign(entries: &mut BTreeMap<String, Entry>, last: &Plan, replicas: u32, now: Millis) {
    let allocations: BTreeMap<_, _> = last.members.iter().map(|it| (&it.name, it)).collect();
    let allocation = |entry: &Entry| allocations.get(&entry.spec.name).copied();
    let pods = entries.values_mut().filter(|it| it.pod.is_some());
    let (mut holders, newcomers): (Vec<_>, Vec<_>) =
        pods.partition(|it| allocation(it).is_some_and(|it| !it.reserved.is_empty()));
    let staying = holders.iter().filter(|it| it.deleted.is_none()).count();
    let mut free = (replicas as usize).saturating_sub(staying);
    for entry in newcomers {
        entry.spec.replaceable = true;
        if entry.deleted.is_some() || entry.spec.weight == 0 {
            continue;
        } else if free > 0 && entry.spec.is_up() {
            free -= 1;
        } else {
            (entry.is_spare, entry.spec.weight) = (true, 0);
        }
    }
    holders.sort_by_key(|it| std::cmp::Reverse(it.deleted));
    for entry in holders {
        entry.spec.replaceable = true;
        // One that has begun to give up its keys does not take them back.
        let has_all = allocation(entry).is_some_and(|it| it.serving == it.reserved);
        // With a short grace period, half of it is left for the transfer.
        let waits_until = (entry.deleted.zip(entry.spec.leave_by))
            .map(|(from, end)| from + millis(HEIR_WITHIN).min(end.saturating_sub(from) / 2));
        if free > 0 && has_all && waits_until.is_some_and(|it| now < it) {
            free -= 1;
            entry.spec.leave_by = None;
        }
    }
}
