//! Members, tables and an operator, in memory.

use std::{net::SocketAddr, sync::Arc};

use hitlane_routing::plan::Headroom;
use hitlane_routing::{
    Control, MemberSpec, Millis, Plan, Router, Settings, Steering, Table, TableSpec, TrafficReport,
};

/// The default settings, but for `change`.
pub fn settings(change: impl FnOnce(&mut Settings)) -> Settings {
    let mut settings = Settings::default();
    change(&mut settings);
    settings
}

/// The member `m{number}`.
pub fn member(number: usize, weight: u32) -> MemberSpec {
    let address = format!("m{number}:80").parse().unwrap();
    MemberSpec {
        weight,
        ..MemberSpec::new(format!("m{number}"), address)
    }
}

/// `m0`, `m1` and so on.
pub fn members(count: usize) -> Vec<MemberSpec> {
    (0..count).map(|number| member(number, 100)).collect()
}

/// As [`members`], at these addresses.
pub fn members_at(addresses: &[SocketAddr]) -> Vec<MemberSpec> {
    let spec = |(number, &address): (usize, &SocketAddr)| {
        MemberSpec::new(format!("m{number}"), address.try_into().unwrap())
    };
    addresses.iter().enumerate().map(spec).collect()
}

/// The plan after `plan`, with any handoff done.
pub fn settle(plan: &Plan, members: &[MemberSpec]) -> Plan {
    plan.next(members, &Settings::default(), Headroom::Finish, 0)
}

/// The table of the pool `default/assets` under `plan`.
pub fn table_with(plan: &Plan, members: &[MemberSpec], settings: Settings) -> Arc<Table> {
    assemble(plan, members, settings, Steering::default())
}

/// The table of a new pool.
pub fn new_table(members: &[MemberSpec], settings: Settings) -> Arc<Table> {
    table_with(&settle(&Plan::default(), members), members, settings)
}

/// A client of a new pool of so many members.
pub fn new_router(count: usize, settings: Settings) -> Router {
    Router::new(new_table(&members(count), settings), None, 1)
}

fn assemble(
    plan: &Plan,
    members: &[MemberSpec],
    settings: Settings,
    steering: Steering,
) -> Arc<Table> {
    let spec = TableSpec::assemble("assets".parse().unwrap(), plan, members, settings, steering);
    Arc::new(Table::new(spec).unwrap())
}

/// A pool's planning, with no I/O.
#[derive(Default)]
pub struct Operator {
    /// Where reports go.
    pub control: Control,
    /// The last round's.
    pub plan: Plan,
    /// The pool's.
    pub settings: Settings,
}

impl Operator {
    /// One that has planned nothing yet.
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            ..Self::default()
        }
    }

    /// Takes in a client's report, which must be plausible.
    pub fn hear(&mut self, client: &str, report: &TrafficReport, now: Millis) {
        self.control.record_traffic(client, report, now).unwrap();
    }

    /// Plans for `members`, and gives their table.
    pub fn round(&mut self, members: &[MemberSpec], now: Millis) -> Arc<Table> {
        let next = (self.control).reconcile(&self.plan, members, &self.settings, now);
        self.plan = next.plan;
        assemble(&self.plan, members, self.settings.clone(), next.steering)
    }
}
