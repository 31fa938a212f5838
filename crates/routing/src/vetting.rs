//! Which members a client may use while no operator answers for its table.
//!
//! An old table can do two kinds of harm. A pod's address may have passed to a stranger, and a member may have
//! missed a purge. So the client looks at each member every second, and routes by a table without those in doubt.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::purge::{PurgeRecord, Reply, mark};
use crate::{Intervals, Member, Millis, Phase, Table};

/// A client that has been down for longer cannot say that no address has changed hands. The kubelet waits up to five
/// minutes to restart a container.
const LONGEST_GAP: Millis = 600_000;

/// One lost packet does not mean that a pod is gone.
const SILENCES: u8 = 2;

/// For each member. Past that it stays out until the operator has the purges.
const MAX_OWED_BYTES: usize = 4 << 20;

/// The time between two looks at a member. A client looks at 100 a second at most.
pub fn period(table: &Table) -> Duration {
    Duration::from_millis(10 * table.members().len() as u64).max(Duration::from_secs(1))
}

/// Whether a member has an agent in its own pod, which can prove whose address that is.
pub fn has_own_agent(table: &Table, index: u32) -> bool {
    let fill = table.settings().fill.as_ref();
    fill.is_some_and(|it| it.agent.is_none()) && table.may_fill(index)
}

/// What a look at a member has shown.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Look {
    /// Its agent or its certificate proves that it is the member.
    Proven,
    /// Something takes connections. With the fingerprint of its response to a ping, if it had one.
    Listens(Option<u64>),
    /// The address has an owner, as while a container restarts.
    Refuses,
    /// It may have none.
    Silent,
}

/// What an agent knows from a newer table than the client's.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct News {
    step: u64,
    /// The [`mark`] of each member that is up, in ascending order.
    up: Vec<u64>,
}

impl News {
    /// What `table` has for a client that knows of this `step`.
    pub fn of(table: &Table, step: u64) -> Option<Self> {
        (table.spec().step > step).then(|| {
            let up = table.members().iter().filter(|it| it.phase != Phase::Down);
            let mut up: Vec<_> = up.map(mark_of).collect();
            up.sort_unstable();
            let step = table.spec().step;
            Self { step, up }
        })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Standing {
    #[default]
    Used,
    /// It looks like the member, and cannot be shown to be.
    LastResort,
    Away,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Seen {
    fingerprint: Option<u64>,
    may_have_moved: bool,
    #[serde(skip)]
    standing: Standing,
    #[serde(skip)]
    silences: u8,
}

/// What a client has seen since its table was last confirmed. It is kept over a restart.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Looks {
    members: BTreeMap<u64, Seen>,
    news: Option<News>,
}

#[derive(Default)]
struct Debt {
    purges: VecDeque<PurgeRecord>,
    bytes: usize,
    has_overflowed: bool,
}

/// One client's doubts about one pool. Members go by their [`mark`].
#[derive(Default)]
pub struct Vetting {
    looks: Looks,
    debts: BTreeMap<u64, Debt>,
}

fn mark_of(member: &Member) -> u64 {
    mark(&member.name, &member.address)
}

/// No pod has a name or a loopback address.
fn can_move(member: &Member) -> bool {
    member.address.ip().is_some_and(|it| !it.is_loopback())
}

impl Vetting {
    /// For a stored table, whose members nobody has looked at for `gap`. None is used before the next look.
    pub fn resume(mut looks: Looks, table: &Table, gap: Millis) -> Self {
        let members = table.members().iter().map(|member| {
            let mut seen = looks.members.remove(&mark_of(member)).unwrap_or_default();
            seen.standing = Standing::Away;
            seen.may_have_moved |= gap > LONGEST_GAP && can_move(member);
            (mark_of(member), seen)
        });
        looks.members = members.collect();
        Self {
            looks,
            debts: BTreeMap::new(),
        }
    }

    /// What to keep over a restart.
    pub fn looks(&self) -> &Looks {
        &self.looks
    }

    /// The operator answers for the table again.
    pub fn confirm(&mut self) {
        self.looks = Looks::default();
    }

    fn seen(&self, member: &Member) -> Seen {
        let seen = self.looks.members.get(&mark_of(member));
        seen.copied().unwrap_or_default()
    }

    /// Whether a look at a member that listens is to include a ping.
    pub fn wants_fingerprint(&self, member: &Member) -> bool {
        let seen = self.seen(member);
        seen.standing != Standing::Used || seen.fingerprint.is_none()
    }

    /// Takes in a look at the member at `index`.
    pub fn note(&mut self, table: &Table, index: u32, look: &Look) {
        let member = &table.members()[index as usize];
        let seen = self.looks.members.entry(mark_of(member)).or_default();
        seen.silences = match look {
            Look::Silent => seen.silences.saturating_add(1),
            _ => 0,
        };
        seen.may_have_moved |= seen.silences >= SILENCES && can_move(member);
        seen.standing = match *look {
            Look::Proven => Standing::Used,
            Look::Listens(_) if seen.standing == Standing::Used => Standing::Used,
            Look::Listens(Some(now)) => match seen.fingerprint {
                Some(known) if known != now => Standing::Away,
                None if seen.may_have_moved => Standing::Away,
                _ if seen.may_have_moved || has_own_agent(table, index) => Standing::LastResort,
                _ => Standing::Used,
            },
            _ => Standing::Away,
        };
        match (look, seen.standing) {
            (Look::Proven, _) => seen.may_have_moved = false,
            (Look::Listens(now), Standing::Used) => seen.fingerprint = seen.fingerprint.or(*now),
            _ => {}
        }
    }

    /// The newest step that it knows of.
    pub fn step(&self, table: &Table) -> u64 {
        let news = self.looks.news.as_ref();
        news.map_or(0, |it| it.step).max(table.spec().step)
    }

    /// Takes in what an agent that has proven itself knows.
    pub fn hear(&mut self, table: &Table, news: News) {
        if news.step > self.step(table) {
            self.looks.news = Some(news);
        }
    }

    /// Holds back the members that have missed a purge, which the operator does not know of.
    pub fn owe(&mut self, table: &Table, purge: &PurgeRecord) {
        let up = table.members().iter().filter(|it| it.phase != Phase::Down);
        let missed = up.map(mark_of);
        for member in missed.filter(|it| purge.settled.binary_search(it).is_err()) {
            let debt = self.debts.entry(member).or_default();
            debt.has_overflowed |= debt.bytes + purge.request.len() > MAX_OWED_BYTES;
            if !debt.has_overflowed {
                debt.bytes += purge.request.len();
                debt.purges.push_back(PurgeRecord {
                    request: purge.request.clone(),
                    settled: Vec::new(),
                    ..*purge
                });
            }
        }
    }

    /// Whether any member owes a purge.
    pub fn has_debts(&self) -> bool {
        !self.debts.is_empty()
    }

    /// The operator has every purge now, and holds members back itself.
    pub fn forgive(&mut self) {
        self.debts.clear();
    }

    /// The next purge to replay to a member. One in doubt gets none, as a purge can hold secrets.
    pub fn next_replay(&self, member: &Member) -> Option<Arc<[u8]>> {
        let debt = self.debts.get(&mark_of(member))?;
        let purge = debt.purges.front()?;
        (self.seen(member).standing != Standing::Away).then(|| purge.request.clone())
    }

    /// Takes in the member's reply to that. Says whether the next may follow.
    pub fn replayed(&mut self, member: &Member, reply: Reply) -> bool {
        let Some(debt) = self.debts.get_mut(&mark_of(member)) else {
            return false;
        };
        // One that no member has taken may be a bad request.
        let is_over = |purge: &mut PurgeRecord| match reply {
            Reply::Done => true,
            Reply::Away => false,
            Reply::Refused | Reply::Troubled => !purge.is_authorized,
        };
        let Some(purge) = debt.purges.pop_front_if(is_over) else {
            return false;
        };
        debt.bytes -= purge.request.len();
        if debt.purges.is_empty() && !debt.has_overflowed {
            self.debts.remove(&mark_of(member));
        }
        true
    }

    /// The places of the members that must not be used, each with whether it may not get purges either.
    pub fn left_out(&self, table: &Table) -> Vec<(usize, bool)> {
        let news = (self.looks.news.as_ref()).filter(|it| it.step > table.spec().step);
        let is_held = |member: &Member| {
            let mark = mark_of(member);
            self.debts.contains_key(&mark)
                || news.is_some_and(|it| it.up.binary_search(&mark).is_err())
        };
        let serves = |it: &Member| {
            !it.intervals.is_empty() && !is_held(it) && self.seen(it).standing == Standing::Used
        };
        let has_others = table.settings().origin.is_some() || table.members().iter().any(serves);
        let members = table.members().iter().enumerate();
        let out = members.filter_map(|(index, member)| {
            let is_in_doubt = match self.seen(member).standing {
                Standing::Used => false,
                Standing::LastResort => has_others,
                Standing::Away => true,
            };
            (is_in_doubt || is_held(member)).then_some((index, is_in_doubt))
        });
        out.collect()
    }
}

/// `table` with the members down that are [left out](Vetting::left_out).
pub fn without(table: &Arc<Table>, left_out: &[(usize, bool)]) -> Option<Arc<Table>> {
    if left_out.is_empty() {
        return Some(table.clone());
    }
    let mut spec = table.spec().clone();
    for &(index, is_in_doubt) in left_out {
        let member = spec.members.get_mut(index)?;
        (member.phase, member.intervals) = (Phase::Down, Intervals::default());
        *(spec.records.purges.held.entry(member.name.clone())).or_default() |= is_in_doubt;
    }
    Table::new(spec).ok().map(Arc::new)
}
