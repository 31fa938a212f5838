//! Go-With-The-Winner, and its twin MaxBitRate: ask several candidates, and stay with the first
//! that gives `window` good answers in a row.
//!
//! In the paper every user wants one content and starts on trial. A client here sees millions, and
//! copying them all would double the origin's load. So by default a content goes on trial only
//! after strikes: bad answers that suggest that its member is overbooked.

use arrayvec::ArrayVec;

use super::{MemberId, Reason, RequestKind, Route};
use crate::{
    Millis, Phase, Table,
    budget::Budget,
    settings::{self, MAX_SPREAD, Selection},
    slots::Slots,
};

/// The most contents with a trial or a decision. The one used longest ago returns to its owner.
pub const TRACKED_CONTENTS: usize = 4096;

/// This many strikes in a member's last eight answers for a content are evidence of overbooking.
const STRIKES: u32 = 2;

/// A trial with no winner ends after this many times `window` requests.
const TRIAL_WINDOWS: u32 = 4;

/// Copies for trials are limited to a burst, and then to five in a thousand requests. Without
/// that, caches that are simply too small would multiply the origin's load.
const BURST_COPIES: u32 = 100;
const COPIES_PER_THOUSAND: u32 = 5;

/// Later trials of one content bring in later candidates, up to this many rounds.
const ROUNDS: u8 = 4;

/// How long a popular content stays on one member after spreading it overbooked the others.
const NARROWED_FOR: Millis = 10 * 60 * 1000;

/// What one answer says about a member.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Judgement {
    Good,
    /// Bad, but only to be expected, as a first miss is.
    Excused,
    /// Bad, for a cause that has been judged already.
    Duplicate,
    Strike,
}

/// What trials have to say about a request.
pub(super) enum Standing {
    Settled {
        winner: Option<MemberId>,
        may_spread: bool,
    },
    OnTrial {
        /// The leader first.
        entrants: ArrayVec<MemberId, MAX_SPREAD>,
        incumbent: MemberId,
    },
}

#[derive(Clone, Copy)]
struct Entrant {
    member: MemberId,
    streak: u8,
    good: u16,
}

#[derive(Default)]
enum Stage {
    /// No trial has been held.
    #[default]
    Untried,
    /// The next request opens a trial, if the budget allows.
    Suspected,
    /// The incumbent is the first entrant.
    Running {
        entrants: ArrayVec<Entrant, MAX_SPREAD>,
        requests: u32,
    },
    Settled,
}

#[derive(Default)]
struct Case {
    stage: Stage,
    winner: Option<MemberId>,
    round: u8,
    narrowed_until: Millis,
}

pub(super) struct Trials {
    mode: settings::Trials,
    spread: usize,
    window: u8,
    budget: Budget,
    cases: Slots<Case>,
    /// A bit for each of the last eight answers of one member for one content: set for a strike.
    strikes: Slots<u8>,
}

impl Trials {
    pub(super) fn new(selection: &Selection) -> Self {
        let longest_trial =
            TRIAL_WINDOWS * u32::from(selection.window) * u32::from(selection.spread - 1);
        Self {
            mode: selection.trials,
            spread: usize::from(selection.spread),
            window: selection.window,
            budget: Budget::new(BURST_COPIES.max(2 * longest_trial), COPIES_PER_THOUSAND),
            cases: Slots::new(TRACKED_CONTENTS),
            strikes: Slots::new(TRACKED_CONTENTS),
        }
    }

    /// Drops the decisions for, and the trials of, members that are on their way out.
    pub(super) fn forget_leavers(&mut self, table: &Table) {
        let left = |id: MemberId| {
            table
                .member(id)
                .is_none_or(|member| matches!(member.phase, Phase::Draining | Phase::Down))
        };
        for (_, case) in self.cases.entries() {
            let in_trial = matches!(&case.stage, Stage::Running { entrants, .. } if entrants.iter().any(|entrant| left(entrant.member)));
            if in_trial || case.winner.is_some_and(left) {
                (case.stage, case.winner) = (Stage::Untried, case.winner.filter(|&id| !left(id)));
            }
        }
    }

    /// Returns a content to its owner.
    pub(super) fn forget(&mut self, case: u64) {
        if let Some(case) = self.cases.get(case) {
            (case.stage, case.winner) = (Stage::Untried, None);
        }
    }

    /// Takes a rival that has another version than the incumbent out of its trial.
    pub(super) fn disqualify(&mut self, route: &Route, rival: MemberId) {
        let stage = self.cases.get(route.case()).map(|case| &mut case.stage);
        if let Some(Stage::Running { entrants, .. }) = stage.filter(|_| rival != route.home) {
            entrants.retain(|entrant| entrant.member != rival);
        }
    }

    /// Opens, continues or ends the content's trial, for one request.
    #[inline]
    pub(super) fn standing<I: Iterator<Item = MemberId>>(
        &mut self,
        case: u64,
        kind: RequestKind,
        candidates: impl Fn() -> I,
        usable: impl Fn(MemberId) -> bool,
        now: Millis,
    ) -> Standing {
        self.budget.earn();
        let may_copy = kind == RequestKind::Copyable && self.spread > 1;
        let unlimited = self.mode == settings::Trials::Always;
        let case = if unlimited && may_copy {
            Some(self.cases.get_or_default(case))
        } else {
            self.cases.get(case)
        };
        let Some(case) = case else {
            return Standing::Settled {
                winner: None,
                may_spread: true,
            };
        };
        case.winner = case.winner.filter(|&winner| usable(winner));

        let (window, rivals) = (u32::from(self.window), self.spread as u32 - 1);
        if may_copy
            && (matches!(case.stage, Stage::Suspected)
                || unlimited && matches!(case.stage, Stage::Untried))
        {
            // Paying for the shortest trial up front keeps many trials from starving each other.
            let paid = unlimited || self.budget.spend(window * rivals);
            case.stage = if paid {
                case.open(self.spread, candidates)
            } else {
                Stage::Settled
            };
        }
        if may_copy && let Stage::Running { entrants, requests } = &mut case.stage {
            entrants.retain(|entrant| usable(entrant.member));
            *requests = requests.saturating_add(1);
            let paid = unlimited
                || *requests <= window
                || (*requests <= TRIAL_WINDOWS * window && self.budget.spend(rivals));
            // The incumbent wins ties.
            let leader = entrants
                .iter()
                .rev()
                .max_by_key(|entrant| entrant.good)
                .map(|entrant| entrant.member);
            if paid && entrants.len() > 1 {
                let others = entrants
                    .iter()
                    .map(|entrant| entrant.member)
                    .filter(|&member| Some(member) != leader);
                return Standing::OnTrial {
                    incumbent: entrants[0].member,
                    entrants: leader.into_iter().chain(others).collect(),
                };
            }
            (case.stage, case.winner) = (Stage::Settled, leader);
        }
        Standing::Settled {
            winner: case.winner,
            may_spread: now >= case.narrowed_until,
        }
    }

    #[inline]
    pub(super) fn record(
        &mut self,
        route: &Route,
        member: MemberId,
        judgement: Judgement,
        now: Millis,
    ) {
        if route.reason == Reason::Trial {
            if let Some(case) = self.cases.get(route.case()) {
                case.score(member, judgement == Judgement::Good, self.window);
            }
        } else if route.kind == RequestKind::Copyable
            && judgement != Judgement::Duplicate
            && self.is_overbooked(route.case() ^ member.tag, judgement)
        {
            if route.reason == Reason::Hot {
                self.cases.get_or_default(route.case()).narrowed_until =
                    now.saturating_add(NARROWED_FOR);
            } else if self.mode == settings::Trials::WhenNeeded && self.spread > 1 {
                let case = self.cases.get_or_default(route.case());
                if !matches!(case.stage, Stage::Running { .. }) {
                    case.stage = Stage::Suspected;
                }
            }
        }
    }

    /// Strikes count against one member. An expiry costs a spread content one miss on each of its
    /// members, and that must not look like overbooking.
    #[inline]
    fn is_overbooked(&mut self, pair: u64, judgement: Judgement) -> bool {
        let strike = judgement == Judgement::Strike;
        let history = if strike {
            Some(self.strikes.get_or_default(pair))
        } else {
            self.strikes.get(pair)
        };
        let Some(history) = history else { return false };
        *history = *history << 1 | u8::from(strike);
        let overbooked = history.count_ones() >= STRIKES;
        if overbooked {
            *history = 0;
        }
        overbooked
    }
}

impl Case {
    #[cold]
    fn open<I: Iterator<Item = MemberId>>(
        &mut self,
        spread: usize,
        candidates: impl Fn() -> I,
    ) -> Stage {
        let Some(incumbent) = self.winner.or_else(|| candidates().next()) else {
            return Stage::Settled;
        };
        let others = || candidates().filter(|&member| member != incumbent);
        let mut passed = usize::from(self.round) * (spread - 1);
        if others().nth(passed).is_none() {
            (passed, self.round) = (0, 0);
        }
        self.round = (self.round + 1) % ROUNDS;
        let members = std::iter::once(incumbent)
            .chain(others().skip(passed))
            .take(spread);
        Stage::Running {
            entrants: members
                .map(|member| Entrant {
                    member,
                    streak: 0,
                    good: 0,
                })
                .collect(),
            requests: 0,
        }
    }

    fn score(&mut self, member: MemberId, good: bool, window: u8) {
        let Stage::Running { entrants, .. } = &mut self.stage else {
            return;
        };
        let Some(entrant) = entrants.iter_mut().find(|entrant| entrant.member == member) else {
            return;
        };
        entrant.streak = if good { entrant.streak + 1 } else { 0 };
        entrant.good = entrant.good.saturating_add(u16::from(good));
        if entrant.streak >= window {
            (self.stage, self.winner) = (Stage::Settled, Some(member));
        }
    }
}
