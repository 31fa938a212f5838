//! The condition `Fill`, and what is stored for fill.

use hitlane_routing::fill::{Ability, AgentReport, Problem, transfer::Progress};

use super::*;

impl World {
    fn run_checked(&mut self, seconds: u64, checks: &[(&str, bool)]) -> usize {
        let report = |&(name, is_able): &(&str, bool)| AgentReport {
            objects: 0,
            member: name.into(),
            ability: match is_able {
                true => Ability::Proven,
                false => Ability::Unable(Problem::NoKey),
            },
            transfer: None,
            config: None,
        };
        self.run_reporting(seconds, checks.iter().map(report).collect())
    }

    fn run_reporting(&mut self, seconds: u64, reports: Vec<AgentReport>) -> usize {
        let report = Report::Agent(reports);
        let second = |_| {
            self.control.record("agent", &report, self.now).unwrap();
            self.run(1)
        };
        (0..seconds).map(second).sum()
    }
}

#[test]
fn the_condition_names_each_member_and_what_it_lacks() {
    let mut world = World::new("StatefulSet", 3);
    assert!(world.status().condition("Fill").is_none());
    world.edit(json!({"fill": {}}));
    world.assert_condition("Fill", "Unknown Checking");
    let some = [("cache-0", true), ("cache-1", false)];
    world.run_checked(20, &some);

    for words in [
        "False NoListener",
        "reports on cache-2.",
        "cache-1 cannot fill: nginx's key",
        "cache-config nginx --key",
    ] {
        world.assert_condition("Fill", words);
    }
    assert_eq!(world.status().clients, 0);

    // A new leader changes nothing while it waits for the agents.
    world.control = controller();
    assert_eq!(world.run(5) + world.run_checked(30, &some), 0);
    world.run_checked(
        2,
        &[("cache-0", true), ("cache-1", true), ("cache-2", true)],
    );
    world.assert_condition("Fill", "True");
}

#[test]
fn former_owners_are_stored_for_the_next_leader_and_the_key_is_not() {
    let mut world = World::new("StatefulSet", 2);
    world.edit(json!({"fill": {}}));
    world.pods.push(pod("StatefulSet", "cache-2", 3));
    world.run(2);
    world.control = controller();
    world.run(5);
    let table = world.pool.table().unwrap().unwrap();
    assert_eq!(table.former_lines()[0].holders().len(), 2);
    assert_eq!(table.settings().fill.as_ref().unwrap().key, "");
    world.edit(json!({"fill": null}));
    assert_eq!(world.status().table.as_ref().unwrap().steering, None);
}

#[test]
fn a_pool_is_not_settled_while_a_member_hands_over_its_objects() {
    let mut world = World::new("StatefulSet", 2);
    world.edit(json!({"fill": {}}));
    for (is_over, words) in [(false, "cache-1"), (true, "True")] {
        let report = AgentReport {
            objects: 0,
            member: "cache-1".into(),
            ability: Ability::Proven,
            config: None,
            transfer: Some(Progress {
                is_over,
                ..Progress::default()
            }),
        };
        world.run_reporting(3, vec![report]);
        world.assert_condition("Settled", words);
    }
}
