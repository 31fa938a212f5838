//! Who is held back for purges, as the table says it.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::{Address, MemberSpec};

/// What the operator publishes with the table. It holds nothing of the purges themselves.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Holds {
    /// The members that are held back. With `true`, a purge need not wait to find it unreachable.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub held: BTreeMap<String, bool>,
    /// The members that have left with their contents, and as `NAME/ADDRESS` the addresses that members
    /// have left. Purges are queued for their return.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub absent: BTreeSet<String>,
}

impl Holds {
    /// Whether there is nothing to publish.
    pub fn is_empty(&self) -> bool {
        self.held.is_empty() && self.absent.is_empty()
    }

    /// Takes those of `members` that are held back out of service.
    pub fn apply(&self, mut members: Vec<MemberSpec>) -> Vec<MemberSpec> {
        for member in &mut members {
            member.ready &= !self.held.contains_key(&member.name);
        }
        members
    }

    /// Whether a member's purges go straight to the journal.
    pub fn skips(&self, member: &str) -> bool {
        self.held.get(member) == Some(&true)
    }

    /// What stands while the journal cannot be read: nobody who may owe a purge is let in.
    pub fn without_journal<'a>(&self, members: impl Iterator<Item = &'a MemberSpec>) -> Self {
        let mut state = Self {
            held: self.held.keys().map(|name| (name.clone(), false)).collect(),
            absent: self.absent.clone(),
        };
        let left: Vec<_> = self
            .absent
            .iter()
            .filter_map(|it| former_address(it))
            .collect();
        for member in members {
            let is_at_left = member.address.as_ref().is_some_and(|it| left.contains(it));
            if state.absent.remove(&member.name) || is_at_left {
                state.held.insert(member.name.clone(), false);
            }
        }
        state
    }
}

/// Names, among the absent, the cache at an address that a member has left.
pub(super) fn name_at(member: &str, former_address: &Address) -> String {
    format!("{member}/{former_address}")
}

/// The member that one of the absent stands for.
pub(super) fn member_of(name: &str) -> &str {
    name.split_once('/').map_or(name, |(member, _)| member)
}

pub(super) fn former_address(name: &str) -> Option<Address> {
    name.split_once('/')?.1.parse().ok()
}
