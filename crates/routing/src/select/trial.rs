//! Go-With-The-Winner, and its twin MaxBitRate: ask several candidates, and stay with the first
//! that gives `window` good answers in a row.
//!
//! In the paper every user wants one content and starts on trial. A client here sees millions, and
//! copying them all would double the origin's load. So by default a content goes on trial only
//! after strikes: bad answers that suggest that its member is overbooked.
//!
//! A trial's ruling is a proposal to [move](crate::table::moves) the key, unless winners are the client's own.

use arrayvec::ArrayVec;

use crate::budget::Budget;
use crate::route::Reason;
use crate::settings::{self, MAX_SPREAD, Selection};
use crate::slots::Slots;
use crate::{MemberId, Millis, Phase, RequestKind, Route, Table};

/// The most contents with a trial or a decision. The one used longest ago returns to its owner.
const TRACKED_CONTENTS: usize = 4096;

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

/// Who can enter a content's trial.
pub(super) struct Field<R, S, U> {
    pub(super) owner: MemberId,
    /// Whether the winner becomes the owner for every client.
    pub(super) is_shared: bool,
    /// Gives the members that may get copies, in order.
    pub(super) rivals: R,
    /// Says whether the key has anywhere to go with no winner.
    pub(super) has_stand_in: S,
    pub(super) is_usable: U,
}

/// The move that a trial calls for.
#[derive(Clone, Copy)]
pub(super) struct Ruling {
    pub(super) from: MemberId,
    /// `None` stands for the key's stand-in.
    pub(super) to: Option<MemberId>,
}

#[derive(Clone, Copy)]
struct Entrant {
    member: MemberId,
    streak: u8,
    good: u16,
    /// The bad answers, of which a first fetch is one.
    bad: u8,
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
    /// See [`Field::is_shared`].
    is_shared: bool,
    /// Until it is reported.
    ruling: Option<Ruling>,
    round: u8,
    /// Whether no later round has a rival that could win.
    is_last_round: bool,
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
                case.stage = Stage::Untried;
                case.winner = case.winner.filter(|&id| !left(id));
            }
        }
    }

    /// Returns a content to its owner.
    pub(super) fn forget(&mut self, case: u64) {
        if let Some(case) = self.cases.get(case) {
            case.stage = Stage::Untried;
            case.winner = None;
            case.ruling = None;
        }
    }

    /// Forgets all about a content that has a new owner.
    pub(super) fn restart(&mut self, case: u64) {
        if let Some(case) = self.cases.get(case) {
            *case = Case::default();
        }
    }

    /// The moves that trials have called for since the last report.
    pub(super) fn take_rulings(&mut self) -> impl Iterator<Item = (u64, Ruling)> {
        let cases = self.cases.entries();
        cases.filter_map(|(key, case)| Some((key, case.ruling.take()?)))
    }

    /// Takes a member whose version is not known to be the owner's out of the running. With `is_hopeless`,
    /// the same would go for any other.
    pub(super) fn disqualify(&mut self, route: &Route, rival: MemberId, is_hopeless: bool) {
        let Some(case) = self.cases.get(route.case) else {
            return;
        };
        case.is_last_round |= is_hopeless;
        if let Stage::Running { entrants, .. } = &mut case.stage {
            entrants.retain(|entrant| entrant.member != rival);
        }
        if case.winner == Some(rival) {
            case.winner = None;
            case.ruling = None;
        }
    }

    /// Opens, continues or ends the content's trial, for one request.
    #[inline]
    pub(super) fn standing<I: Iterator<Item = MemberId>>(
        &mut self,
        case: u64,
        kind: RequestKind,
        field: &Field<impl Fn() -> I, impl Fn() -> bool, impl Fn(MemberId) -> bool>,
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
        case.follow(field.owner, field.is_shared, &field.is_usable);

        let window = u32::from(self.window);
        let rivals = self.spread as u32 - 1;
        if may_copy
            && (matches!(case.stage, Stage::Suspected)
                || unlimited && matches!(case.stage, Stage::Untried))
        {
            // Paying for the shortest trial up front keeps many trials from starving each other.
            let paid = unlimited || self.budget.spend(window * rivals);
            case.stage = match paid {
                true => case.open(self.spread, field.owner, &field.rivals),
                false => Stage::Settled,
            };
        }
        if may_copy && let Stage::Running { entrants, requests } = &mut case.stage {
            *requests = requests.saturating_add(1);
            // An owner with no rival is watched all the same, as the key can still go to its stand-in.
            let is_open = match entrants.len() {
                0 => false,
                1 => case.is_shared && *requests <= window,
                _ if unlimited || *requests <= window => true,
                _ => *requests <= TRIAL_WINDOWS * window && self.budget.spend(rivals),
            };
            // The incumbent wins ties.
            let leader = entrants.iter().rev().max_by_key(|entrant| entrant.good);
            let leader = leader.map(|entrant| entrant.member);
            if is_open {
                let others = entrants
                    .iter()
                    .map(|entrant| entrant.member)
                    .filter(|&member| Some(member) != leader);
                return Standing::OnTrial {
                    incumbent: entrants[0].member,
                    entrants: leader.into_iter().chain(others).collect(),
                };
            }
            let is_lost = |it: &Entrant| it.good == 0 && u32::from(it.bad) > window / 2;
            if !case.is_shared {
                case.winner = leader;
            } else if case.is_last_round
                && entrants.first().is_some_and(is_lost)
                && (field.has_stand_in)()
            {
                case.ruling = Some(Ruling {
                    from: field.owner,
                    to: None,
                });
            }
            case.stage = Stage::Settled;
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
            if let Some(case) = self.cases.get(route.case) {
                case.score(member, judgement, self.window);
            }
            return;
        }
        if route.has_copies
            && let Some(case) = self.cases.get(route.case)
            && let Some(winner) = case.winner.filter(|_| case.is_shared)
        {
            // The owner is asked only to confirm the winner's version, and is known to miss.
            if member != winner {
                return;
            }
            // The proposal is made again for as long as the winner deserves it.
            case.ruling = (judgement == Judgement::Good).then_some(Ruling {
                from: route.home,
                to: Some(winner),
            });
        }
        if route.kind == RequestKind::Copyable
            && judgement != Judgement::Duplicate
            && self.is_overbooked(route.case ^ member.tag, judgement)
        {
            if route.reason == Reason::Hot {
                self.cases.get_or_default(route.case).narrowed_until =
                    now.saturating_add(NARROWED_FOR);
            } else if self.mode == settings::Trials::WhenNeeded && self.spread > 1 {
                let case = self.cases.get_or_default(route.case);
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
    /// Drops the members that are out of use, and a trial whose incumbent has ceased to be the owner.
    fn follow(&mut self, owner: MemberId, is_shared: bool, is_usable: impl Fn(MemberId) -> bool) {
        self.is_shared = is_shared;
        (self.winner).take_if(|winner| !is_usable(*winner) || (is_shared && *winner == owner));
        if let Stage::Running { entrants, .. } = &mut self.stage {
            entrants.retain(|entrant| is_usable(entrant.member));
            if is_shared && entrants.first().is_none_or(|it| it.member != owner) {
                self.stage = Stage::Untried;
            }
        }
    }

    #[cold]
    fn open<I: Iterator<Item = MemberId>>(
        &mut self,
        spread: usize,
        owner: MemberId,
        rivals: impl Fn() -> I,
    ) -> Stage {
        if self.is_shared {
            self.winner = None;
            self.ruling = None;
        }
        let incumbent = self.winner.unwrap_or(owner);
        let others = || rivals().filter(|&member| member != incumbent);
        let mut passed = usize::from(self.round) * (spread - 1);
        if others().nth(passed).is_none() {
            passed = 0;
            self.round = 0;
        }
        self.round = (self.round + 1) % ROUNDS;
        self.is_last_round = others().nth(passed + spread - 1).is_none();
        let members = std::iter::once(incumbent)
            .chain(others().skip(passed))
            .take(spread);
        let entrant = |member| Entrant {
            member,
            streak: 0,
            good: 0,
            bad: 0,
        };
        Stage::Running {
            entrants: members.map(entrant).collect(),
            requests: 0,
        }
    }

    fn score(&mut self, member: MemberId, judgement: Judgement, window: u8) {
        let Stage::Running { entrants, .. } = &mut self.stage else {
            return;
        };
        let Some(entrant) = entrants.iter_mut().find(|entrant| entrant.member == member) else {
            return;
        };
        let is_good = judgement == Judgement::Good;
        let is_bad = matches!(judgement, Judgement::Excused | Judgement::Strike);
        entrant.streak = if is_good { entrant.streak + 1 } else { 0 };
        entrant.good = entrant.good.saturating_add(is_good.into());
        entrant.bad = entrant.bad.saturating_add(is_bad.into());
        if entrant.streak < window {
            return;
        }
        let incumbent = entrants[0];
        self.stage = Stage::Settled;
        if !self.is_shared {
            self.winner = Some(member);
        // A key does not leave an owner that has only been slower to answer.
        } else if member != incumbent.member && incumbent.bad > 1 {
            self.winner = Some(member);
            self.ruling = Some(Ruling {
                from: incumbent.member,
                to: Some(member),
            });
        }
    }
}
