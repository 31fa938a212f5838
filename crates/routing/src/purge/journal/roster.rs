//! Who is here, who has left with its contents, and who has started empty.

use super::Journal;
use super::ledger::{PendingPurges, Persistent, Present};
use crate::purge::holds::{former_address, name_at};
use crate::purge::{Holds, Ledger, Store, mark};
use crate::{MemberSpec, Millis};

/// The most absent members that are remembered. Each is named in the table.
const MAX_ABSENT: usize = 512;

/// A member, as the journal needs it.
pub struct Cache<'a> {
    /// The member, before anything holds it back.
    pub spec: &'a MemberSpec,
    /// Its store.
    pub store: Store,
}

impl Journal {
    /// Takes in the pool's members. `survives` says whether a [`Store::Transient`] is still there though
    /// its member is not, as when a pod loses a label. Gives the absent members that it had to forget.
    pub fn follow<'a>(
        &mut self,
        members: impl IntoIterator<Item = Cache<'a>>,
        survives: impl Fn(&str) -> bool,
        now: Millis,
    ) -> Vec<String> {
        let mut before = std::mem::take(&mut self.present);
        let is_first = before.is_empty();
        for Cache { spec, store } in members {
            let Some(address) = spec.address.clone() else {
                continue;
            };
            let known = before.remove(&spec.name).filter(|it| it.store == store);
            let is_back = (self.ledger.keepers.get(&spec.name)).is_some_and(|it| it.store == store);
            let up_since = known.as_ref().and_then(|it| it.up_since).unwrap_or(now);
            let present = Present {
                mark: mark(&spec.name, &address),
                is_replaceable: spec.replaceable,
                up_since: spec.ready.then_some(up_since),
                refused: known.as_ref().map_or(0..0, |it| it.refused.clone()),
                has_served: spec.ready || known.map_or(is_first || is_back, |it| it.has_served),
                address,
                store,
            };
            self.present.insert(spec.name.clone(), present);
        }
        for (name, left) in before {
            self.ledger.keepers.insert(name, Persistent::of(&left));
        }
        self.keep_former_addresses();
        for (name, present) in &self.present {
            match present.store {
                Store::Transient(_) => self.ledger.keepers.remove(name),
                _ => (self.ledger.keepers).insert(name.clone(), Persistent::of(present)),
            };
        }
        self.ledger.keepers.retain(|name, keeper| {
            if !self.present.contains_key(name) {
                keeper.absent_since.get_or_insert(now);
            }
            !matches!(&keeper.store, Store::Transient(life) if !survives(life))
        });
        self.pass_to_heirs();
        let forgotten = self.forget_oldest();
        let present = &self.present;
        let keepers = &self.ledger.keepers;
        self.ledger
            .queues
            .retain(|name, pending| match present.get(name) {
                Some(member) => !pending.is_moot(member),
                None => keepers.contains_key(name),
            });
        self.trim();
        forgotten
    }

    /// A member's new address may be another cache, and the member may go back to the old one.
    fn keep_former_addresses(&mut self) {
        let Ledger { keepers, queues } = &mut self.ledger;
        for (name, present) in &self.present {
            if let Some(keeper) = keepers.get(name).cloned()
                && let Some(address) = keeper.address.as_ref().filter(|it| **it != present.address)
            {
                let former = name_at(name, address);
                let pending = queues.get(name).cloned();
                queues.extend(pending.map(|pending| (former.clone(), pending)));
                keepers.insert(former, keeper);
            }
        }
    }

    /// A member owes what was owed under another name for its store: a Deployment's new pod for the volume
    /// that it takes over, and a cache outside the cluster for its address.
    fn pass_to_heirs(&mut self) {
        let absent = (self.ledger.keepers.iter()).filter(|(_, it)| it.absent_since.is_some());
        let absent: Vec<_> = absent.map(|(a, b)| (a.clone(), b.clone())).collect();
        for (name, left) in absent {
            for (heir, _) in self.present.iter().filter(|(_, it)| left.passes_to(it)) {
                // A named member may still come back elsewhere.
                match self.ledger.keepers.get_mut(&name) {
                    Some(it) if it.store == Store::Unknown && former_address(&name).is_none() => {
                        it.address = None;
                    }
                    _ => _ = self.ledger.keepers.remove(&name),
                }
                let Some(left) = self.ledger.queues.get(&name).cloned() else {
                    continue;
                };
                let pending = (self.ledger.queues.entry(heir.clone())).or_insert(left.clone());
                let both = pending.owed.take().zip(left.owed);
                pending.owed = both.map(|(a, b)| a.start.min(b.start)..a.end.max(b.end));
                pending.is_unpromised &= left.is_unpromised;
                pending.is_spared = false;
            }
        }
    }

    /// For a journal that has been lost: whoever the last table held back or awaited stays out, as after an
    /// overflow. Call it after [`Self::follow`].
    pub fn assume_lost(&mut self, published: &Holds, now: Millis) {
        for name in published.held.keys().chain(&published.absent) {
            if !self.present.contains_key(name) {
                let keeper = Persistent {
                    store: Store::Unknown,
                    is_replaceable: false,
                    absent_since: Some(now),
                    address: former_address(name),
                };
                self.ledger.keepers.insert(name.clone(), keeper);
            }
            self.charge(name, None, now);
        }
        self.pass_to_heirs();
    }

    fn forget_oldest(&mut self) -> Vec<String> {
        let keepers = self.ledger.keepers.iter();
        let absent = keepers.filter_map(|(name, it)| Some((it.absent_since?, name.clone())));
        let mut absent: Vec<_> = absent.collect();
        absent.sort_unstable();
        absent.truncate(absent.len().saturating_sub(MAX_ABSENT));
        let names = absent.into_iter().map(|(_, name)| name);
        (names.inspect(|name| _ = self.ledger.keepers.remove(name))).collect()
    }

    /// Lets members in on a person's word that they are empty. `tickets` lists [`super::Backlog::ticket`]s.
    /// Each is for one outage, so a list that is left in place admits nobody again.
    pub fn admit(&mut self, tickets: &str) -> Vec<String> {
        let listed = tickets
            .split([',', ' ', '\n'])
            .filter_map(|it| it.split_once('@'));
        let mut admitted = Vec::new();
        for (name, since) in listed {
            if (self.ledger.queues.get(name)).is_some_and(|it| since.parse() == Ok(it.since)) {
                self.ledger.queues.remove(name);
                if !self.present.contains_key(name) {
                    self.ledger.keepers.remove(name);
                }
                admitted.push(name.into());
            }
        }
        self.trim();
        admitted
    }
}

impl Persistent {
    fn of(member: &Present) -> Self {
        Self {
            store: member.store.clone(),
            is_replaceable: member.is_replaceable,
            absent_since: None,
            address: (member.store == Store::Unknown).then(|| member.address.clone()),
        }
    }

    fn passes_to(&self, heir: &Present) -> bool {
        self.store == heir.store
            && match self.store {
                Store::Volumes(_) => self.is_replaceable,
                Store::Unknown => self.address.as_ref() == Some(&heir.address),
                Store::Transient(_) => false,
            }
    }
}

impl PendingPurges {
    /// Whether a member that cannot be given its purges needs none, as it has served nobody from its
    /// present store. Any other gets them all the same, since a start-up script may have warmed it.
    fn is_moot(&self, member: &Present) -> bool {
        let has_failed = |up_since| {
            self.replay_error
                .as_ref()
                .is_some_and(|it| it.1 >= up_since)
        };
        matches!(member.store, Store::Transient(_))
            && self.stale_in.as_ref() != Some(&member.store)
            && (member.up_since).is_some_and(|since| self.owed.is_none() || has_failed(since))
    }
}
