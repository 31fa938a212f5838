//! What the operator stores and publishes for fill.

use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};

use crate::{Allocation, Intervals};

/// The most former lines. Each costs every read one more lookup.
pub(crate) const MAX_FORMER_LINES: usize = 8;

/// These keep the stored table small. A member that is left off the list gets hints, to no effect.
const MAX_FORMER_RANGES: usize = 4000;
pub(crate) const MAX_LISTED_UNAVAILABLE: usize = 256;

/// Where keys were before, and which members cannot fill.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct History {
    /// The line as it was before each recent change, the latest first. Each lists only the members
    /// whose cells differ from those that they answer for now.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub former_lines: Vec<BTreeMap<String, Intervals>>,
    /// The members that are known not to fill.
    #[serde(rename = "lacks", skip_serializing_if = "BTreeMap::is_empty")]
    pub unavailable: BTreeMap<String, Unavailable>,
}

impl History {
    /// Whether there is nothing to store.
    pub fn is_empty(&self) -> bool {
        self.former_lines.is_empty() && self.unavailable.is_empty()
    }

    /// Takes in a change of plan. A member that is not up holds nothing that can be asked for.
    pub(crate) fn follow(
        &mut self,
        before: &[Allocation],
        after: &[Allocation],
        is_up: impl Fn(&str) -> bool,
    ) {
        let old = serving(before);
        let new = serving(after);
        let none = &Intervals::default();
        let had = |name: &str| old.get(name).copied().unwrap_or(none);
        let moved: Vec<_> = (after.iter().map(|member| &member.name))
            .filter(|name| new.get(name.as_str()) != Some(&had(name)))
            .collect();
        if !moved.is_empty() && before.iter().any(|member| !member.serving.is_empty()) {
            self.former_lines.insert(0, BTreeMap::new());
        }
        for line in &mut self.former_lines {
            for &name in &moved {
                line.entry(name.clone())
                    .or_insert_with(|| had(name).clone());
            }
            line.retain(|name, cells| is_up(name) && new.get(name.as_str()) != Some(&&*cells));
        }
        self.former_lines.retain(|line| !line.is_empty());
        self.former_lines.dedup();
        // The oldest is kept longest: during a paced handoff, it is where most objects still are.
        while self.former_lines.len() > MAX_FORMER_LINES || self.ranges() > MAX_FORMER_RANGES {
            self.former_lines
                .remove(self.former_lines.len().saturating_sub(2));
        }
    }

    fn ranges(&self) -> usize {
        let cells = self.former_lines.iter().flat_map(BTreeMap::values);
        cells.map(|cells| cells.ranges().len().max(1)).sum()
    }
}

fn serving(members: &[Allocation]) -> HashMap<&str, &Intervals> {
    let cells = members.iter().map(|it| (it.name.as_str(), &it.serving));
    cells.collect()
}

/// Why a member can neither fill nor be filled from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Unavailable {
    /// No agent reports on it.
    #[serde(rename = "Listener")]
    Agent,
    /// Its agent reports a [`super::Problem`].
    Configuration,
}
