//! The operator's side of one pool: takes in reports, and turns them and the members into plans.
//!
//! Only the [`Plan`] has to be stored. All that is kept here comes back with the next reports.

use std::collections::BTreeMap;

use crate::sizing::{Estimate, Given, Sizer};
use crate::table::moves::{MAX_MOVES, Proposal};
use crate::{MemberSpec, Millis, Plan, Report, Settings, Steering, TrafficReport, fill, stripes};

mod advisor;
mod clients;
mod counters;
mod demand;
mod lyapunov;
mod meter;
mod origin_load;
mod outage;
mod pacer;
mod serving;
mod tuner;

use advisor::Advisor;
pub use clients::ReportError;
pub use counters::{Stats, Traffic};
pub use outage::{Outage, Service};
pub use tuner::Adjustment;

/// The result of [`Control::reconcile`].
#[derive(Clone, Debug)]
pub struct Reconciled {
    /// The plan to store and then publish. It equals the last one unless something changed.
    pub plan: Plan,
    /// The advice to publish with it.
    pub steering: Steering,
    /// The weights that tuning changed.
    pub adjustments: Vec<Adjustment>,
    /// How clients fare.
    pub service: Service,
}

/// The operator's memory of one pool.
#[derive(Debug, Default)]
pub struct Control {
    clients: clients::Clients,
    demand: demand::Demand,
    fill: fill::Readiness,
    counters: counters::TrafficStats,
    layouts: stripes::Layouts,
    outages: outage::Outages,
    pacer: pacer::Pacer,
    /// Those since the last plan.
    proposals: Vec<Proposal>,
    sizer: Sizer,
    tuner: tuner::Tuner,
    advisor: Advisor,
}

impl Control {
    /// Takes in a report, unless it cannot be true.
    pub fn record(
        &mut self,
        client: &str,
        report: &Report,
        now: Millis,
    ) -> Result<(), ReportError> {
        match report {
            Report::Traffic(traffic) => self.record_traffic(client, traffic, now)?,
            Report::Agent(reports) => self.fill.record_agent(reports, now),
            Report::SilentClients => self.pacer.note_silent_clients(now),
        }
        Ok(())
    }

    /// Takes in a client's report, unless it cannot be true.
    pub fn record_traffic(
        &mut self,
        client: &str,
        report: &TrafficReport,
        now: Millis,
    ) -> Result<(), ReportError> {
        let group = self.clients.admit(client, report, now)?;
        self.counters.record(report, now);
        self.demand.record(client, report, self.clients.len(), now);
        self.fill.record(report, now);
        self.layouts.record(&report.stripes, now);
        self.outages.record(report, now);
        self.pacer.record(report, now);
        let room = MAX_MOVES - self.proposals.len();
        (self.proposals).extend(report.proposals.iter().take(room).cloned());
        self.sizer.record(client, group, report, now);
        self.tuner.record(group, report);
        self.advisor.record(client, report, self.clients.len(), now);
        Ok(())
    }

    /// Notes that a client has disconnected. One that just falls silent is dropped after a while.
    pub fn disconnect(&mut self, client: &str) {
        self.clients.remove(client);
        self.demand.disconnect(client);
        self.advisor.disconnect(client);
    }

    /// Works out the next plan. Call it when members or settings change, and about once a second.
    pub fn reconcile(
        &mut self,
        stored: &Plan,
        members: &[MemberSpec],
        settings: &Settings,
        now: Millis,
    ) -> Reconciled {
        self.clients.expire(now);
        self.counters.track(members);
        (self.layouts).track(members, settings.stripes.as_ref().map(|it| it.size));
        let headroom = self.pacer.headroom(stored, self.clients.len(), now);
        let mut tuned = stored.clone();
        let adjustments = self.tuner.adjust(&mut tuned, settings.tuning.as_ref(), now);
        match settings.fill {
            Some(_) => self.fill.update(&mut tuned, members, now),
            None => self.fill = fill::Readiness::default(),
        }
        let has_fill = settings.fill.is_some()
            && !self.pacer.has_silent_clients()
            && self.fill.covers(&tuned, members, now);
        let moves_at_once =
            |name: &str| (has_fill && self.fill.is_able(name)) || self.pacer.is_warm(name);
        let mut plan = tuned.next_with(members, settings, headroom, &moves_at_once, now);
        self.pacer.follow(&plan);
        for proposal in std::mem::take(&mut self.proposals) {
            let is_member = |name: &String| plan.member(name).is_some();
            if is_member(&proposal.from) && proposal.to.iter().all(is_member) {
                plan.moves.accept(proposal, now);
            }
        }
        let mut steering = self
            .advisor
            .advise(&plan, members, settings, self.clients.len(), now);
        self.demand.update(&settings.hot, self.clients.len(), now);
        steering.hot_shares = self.demand.hot_shares();
        steering.request_rate = self.demand.request_rate();
        let serving = serving::serving(&plan, members).into_iter();
        (self.sizer).update(serving.len() as u32, self.clients.len(), now);
        steering.sample_level = self.sizer.level();
        let serving = serving.map(|it| it.spec.name.clone()).collect();
        Reconciled {
            service: self.outages.judge(serving, now),
            plan,
            steering,
            adjustments,
        }
    }

    /// Takes in what sizing is to go by. Call it before [`Self::reconcile`].
    pub fn give(&mut self, given: Given) {
        self.sizer.give(given);
    }

    /// Why the pool misses, and what it would hit at other sizes.
    pub fn estimate(&self) -> &Estimate {
        self.sizer.estimate()
    }

    /// What a member's agent has lately said.
    pub fn agent_report(&self, member: &str) -> Option<&fill::AgentReport> {
        self.fill.report(member)
    }

    /// The members that store anything but the pool's stripes. `None` until a stripe has shown something.
    pub fn slice_mismatches(
        &self,
        now: Millis,
    ) -> Option<BTreeMap<String, stripes::SliceMismatch>> {
        self.layouts.slice_mismatches(now)
    }

    /// Whether clients have asked in the last 20 seconds, and no member has answered any of them.
    pub fn is_unanswered(&self, now: Millis) -> bool {
        self.counters.is_unanswered(now)
    }

    /// The pool's recent traffic. With no new traffic it soon stops changing.
    pub fn stats(&self, now: Millis) -> Stats {
        self.counters.stats(self.clients.len(), now)
    }
}
