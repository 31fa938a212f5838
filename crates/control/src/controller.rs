//! The loop, and what each of its rounds decides.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use hitlane_routing::control::{Adjustment, ReportError, Service, Stats};
use hitlane_routing::fill::AgentReport;
use hitlane_routing::purge::{self, Cache};
use hitlane_routing::sizing::{Autoscaler, Estimate, Given, Limits, Step};
use hitlane_routing::stripes::SliceMismatch;
use hitlane_routing::{Control, MemberSpec, Millis, Plan, PoolName, Report, Settings, Steering};
use hitlane_upstream::Reach;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until, timeout_at};

use crate::purge::{JournalStatus, Keeper, Storage};

/// Handoffs, tuning and steering advance with time, so a round runs at least this often.
pub const TICK: Duration = Duration::from_secs(1);

/// Where a pool's members come from, and where its tables go.
pub trait Planner: Send {
    /// Changes within this time share one round.
    const MIN_GAP: Duration;

    /// Calls [`Controller::plan`], and publishes the result. Says how soon the next round is due, or with `None`
    /// that no client will get this one's table.
    fn round(&mut self) -> impl Future<Output = Option<Duration>> + Send;
}

/// A pool as it is now.
pub struct Inputs<'a> {
    /// The last round's plan, as it was stored.
    pub stored: &'a Plan,
    /// The settings in force, with the keys for fill.
    pub settings: &'a Settings,
    /// The members.
    pub caches: Vec<Cache<'a>>,
    /// See [`purge::Journal::follow`].
    pub survives: &'a dyn Fn(&str) -> bool,
    /// The value of [`crate::purge::ADMIT_ANNOTATION`].
    pub tickets: &'a str,
    /// What sizing is to go by.
    pub given: Given,
    /// The members to plan for, once it is known who is held back.
    pub planned: &'a dyn Fn(&purge::Holds) -> Vec<MemberSpec>,
}

/// What a round has decided and found.
pub struct Round {
    /// To store. It equals the last one unless something has changed.
    pub plan: Plan,
    /// The advice to publish with it.
    pub steering: Steering,
    /// The weights that tuning has changed.
    pub adjustments: Vec<Adjustment>,
    /// Who owes purges.
    pub journal: JournalStatus,
    /// The recent traffic.
    pub stats: Stats,
    /// How clients fare.
    pub service: Service,
    /// What sizing has found.
    pub estimate: Estimate,
    /// See [`Control::is_unanswered`].
    pub is_unanswered: bool,
    /// What members' agents have lately said.
    pub agents: BTreeMap<String, AgentReport>,
    /// See [`Control::slice_mismatches`].
    pub slice_mismatches: Option<BTreeMap<String, SliceMismatch>>,
}

/// All that one pool's planning keeps in memory.
pub struct Controller {
    control: Mutex<Control>,
    autoscaler: Mutex<Autoscaler>,
    /// Where purges go.
    pub journal: Keeper,
    wake: Arc<Notify>,
}

impl Controller {
    /// `reach` is for the replay of purges.
    pub fn new(pool: PoolName, reach: Reach) -> Self {
        let wake = Arc::<Notify>::default();
        Self {
            control: Mutex::default(),
            autoscaler: Mutex::default(),
            journal: Keeper::new(pool, reach, wake.clone()),
            wake,
        }
    }

    /// Says that something which the plan depends on has changed.
    pub fn wake(&self) {
        self.wake.notify_one();
    }

    /// Takes in a report, unless it cannot be true.
    pub fn record(&self, client: &str, report: &Report, now: Millis) -> Result<(), ReportError> {
        self.control.lock().record(client, report, now)?;
        if let Report::Traffic(traffic) = report {
            self.journal.note_copies(&traffic.copy_fetches);
        }
        Ok(())
    }

    /// Notes that a client has disconnected.
    pub fn disconnect(&self, client: &str) {
        self.control.lock().disconnect(client);
    }

    /// The pool's recent traffic.
    pub fn stats(&self, now: Millis) -> Stats {
        self.control.lock().stats(now)
    }

    /// The step that a pool of this `size` is to take now, with what it follows from.
    pub fn autoscale(&self, size: u32, limits: &Limits, now: Millis) -> Option<(Step, Estimate)> {
        let control = self.control.lock();
        let step = (self.autoscaler.lock()).step(size, control.estimate(), limits, now)?;
        Some((step, control.estimate().clone()))
    }

    /// Holds back the members that owe purges, and plans for the rest.
    pub fn plan(&self, inputs: Inputs<'_>, now: Millis) -> Round {
        let Inputs {
            stored, settings, ..
        } = inputs;
        let journal = self.journal.follow(
            inputs.caches,
            inputs.survives,
            settings,
            inputs.tickets,
            &stored.purges,
        );
        let members = (inputs.planned)(&journal.state);
        let mut control = self.control.lock();
        control.give(inputs.given);
        let mut reconciled = control.reconcile(stored, &members, settings, now);
        reconciled.plan.purges = journal.state.clone();
        let reports = (members.iter()).filter_map(|member| control.agent_report(&member.name));
        Round {
            plan: reconciled.plan,
            steering: reconciled.steering,
            adjustments: reconciled.adjustments,
            service: reconciled.service,
            estimate: control.estimate().clone(),
            journal,
            stats: control.stats(now),
            is_unanswered: control.is_unanswered(now),
            agents: reports.map(|it| (it.member.clone(), it.clone())).collect(),
            slice_mismatches: control.slice_mismatches(now),
        }
    }

    /// Runs rounds, and keeps the journal in `storage`, for ever.
    pub async fn run<P: Planner>(&self, mut planner: P, storage: impl Storage) {
        let rounds = async {
            loop {
                let started = Instant::now();
                let mut next = TICK;
                if !self.journal.is_reading()
                    && let Some(due) = planner.round().await
                {
                    self.journal.published();
                    next = next.min(due);
                }
                timeout_at(started + next, self.wake.notified()).await.ok();
                sleep_until(started + P::MIN_GAP).await;
            }
        };
        tokio::join!(rounds, self.journal.run(storage));
    }
}
