//! The pace of a rollout: one pod at a time, and with one extra unless the pool has volumes.
//!
//! A Deployment would not do: it starts the next pod while the last is still handing over its objects.

/// The pods of one template.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Set {
    /// What its spec asks for.
    pub size: u32,
    /// Those that exist, terminating or not.
    pub pods: u32,
    /// Those that stay, and can take or hold a place.
    pub ready: u32,
}

/// The next size of the current set, and of each old one.
pub fn sizes(wanted: u32, current: Set, old: &[Set]) -> (u32, Vec<u32>) {
    let mut sizes: Vec<_> = old.iter().map(|it| it.size).collect();
    let total = sizes.iter().sum::<u32>() + current.ready.min(current.size);
    let mut surplus = total.saturating_sub(wanted);
    for keeps_ready in [true, false] {
        for (size, set) in sizes.iter_mut().zip(old) {
            let kept = if keeps_ready { set.ready } else { 0 };
            let removed = size.saturating_sub(kept).min(surplus);
            *size -= removed;
            surplus -= removed;
        }
    }
    let taken: u32 = old.iter().map(|it| it.size.max(it.pods)).sum();
    let room = (wanted + 1).saturating_sub(taken);
    (current.size.max(room).min(wanted), sizes)
}

/// The lowest ordinal that a StatefulSet may replace. By itself it would not wait until a member has had its purges
/// and is back in the table.
pub fn partition(replicas: u32, is_done: impl Fn(u32) -> bool) -> u32 {
    (0..replicas).rev().find(|&it| !is_done(it)).unwrap_or(0)
}
