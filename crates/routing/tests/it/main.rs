//! Properties of the routing core, under seeded random input.
#![allow(
    clippy::unwrap_used,
    clippy::panic,
    reason = "a test fails by panicking"
)]

mod control;
mod copies;
mod exchange;
mod fill;
mod format;
mod handoff;
mod health;
mod journal;
mod keys;
mod purges;
mod router;
mod signals;
mod spoca;
mod stripes;
mod versions;
mod waiting;
mod zones;

use std::sync::Arc;

use hitlane_routing::{
    Key, MemberSpec, Plan, Settings, Steering, Table, TableSpec, plan::Evidence,
};
use proptest::test_runner::{Config, RngSeed};

fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}

fn member(number: usize, weight: u32) -> MemberSpec {
    MemberSpec {
        weight,
        ..MemberSpec::new(
            format!("m{number}"),
            format!("m{number}:80").parse().unwrap(),
        )
    }
}

fn members(count: usize) -> Vec<MemberSpec> {
    (0..count).map(|number| member(number, 100)).collect()
}

/// The plan after `plan`, with any handoff done.
fn settle(plan: &Plan, members: &[MemberSpec]) -> Plan {
    plan.next(members, &Settings::default(), Evidence::Finish, 0)
}

fn table_with(plan: &Plan, members: &[MemberSpec], settings: Settings) -> Arc<Table> {
    Arc::new(
        Table::new(TableSpec::assemble(
            "pool".parse().unwrap(),
            plan,
            members,
            settings,
            Steering::default(),
        ))
        .unwrap(),
    )
}

fn table(plan: &Plan, members: &[MemberSpec]) -> Arc<Table> {
    table_with(plan, members, Settings::default())
}

fn key(number: u32) -> Key {
    Key::of_name(&number.to_le_bytes())
}

/// The owners of the first `keys` keys, by the numbers in their names.
fn owners(table: &Table, keys: u32) -> Vec<Option<usize>> {
    (0..keys)
        .map(|number| {
            table
                .owner(key(number).content)
                .map(|owner| owner.name[1..].parse().unwrap())
        })
        .collect()
}

fn headers(lines: &[(&str, &str)]) -> http::HeaderMap {
    let line = |(name, value): &(&str, &str)| (name.parse().unwrap(), value.parse().unwrap());
    lines.iter().map(line).collect()
}
