//! Properties of the routing core, under seeded random input.
#![cfg(test)]

mod agent;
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
mod sizing;
mod spoca;
mod stripes;
mod versions;
mod vetting;
mod waiting;
mod zones;

use std::sync::Arc;

use hitlane_routing::plan::Headroom;
use hitlane_routing::{Key, MemberSpec, Plan, Settings, Steering, Table, TableSpec};
use hitlane_testkit::*;

fn table(plan: &Plan, members: &[MemberSpec]) -> Arc<Table> {
    table_with(plan, members, Settings::default())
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
