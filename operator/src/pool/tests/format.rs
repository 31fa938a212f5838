//! A pool as release 0.1 stored it, in the middle of a handoff. A failure here means that an upgrade
//! would lose something or move keys. Do not record new values.

use hitlane_routing::Key;

use super::*;

const STORED: &str = include_str!("fixtures/pool-0.1.json");
const STORED_AT: Millis = 227_000;

/// The pool with its pods, under a new leader and with no CacheServers.
fn reopened() -> World {
    World {
        pool: serde_json::from_str(STORED).unwrap(),
        servers: Vec::new(),
        control: controller(),
        now: STORED_AT,
        ..World::new("StatefulSet", 4)
    }
}

fn owners(world: &World) -> String {
    let table = world.pool.table().unwrap().unwrap();
    let owner = |number: u32| {
        let key = Key::of_name(number.to_string().as_bytes());
        let owner = table.candidates(key.content).next().unwrap();
        owner.name.replace("cache-", "")
    };
    (0..64).map(owner).collect()
}

#[test]
fn a_recorded_status_opens_whole_and_keeps_its_owners() {
    const OWNERS: &str = "2010212031022100122000232200001122320200102311110231233001211212";
    let mut world = reopened();
    let mut stored: Value = serde_json::from_str(STORED).unwrap();
    // A step's cells now follow from `pace`.
    for member in stored["status"]["table"]["members"].as_array_mut().unwrap() {
        member.as_object_mut().unwrap().remove("next");
    }
    assert_eq!(json!(world.status()), stored["status"]);
    assert_eq!(owners(&world), OWNERS);
    world.run(1);
    assert_eq!(owners(&world), OWNERS);
    let members = &json!(world.status())["table"]["members"];
    assert_eq!(*members, stored["status"]["table"]["members"]);
}

#[test]
fn a_recorded_backup_annotation_restores_every_interval() {
    let mut world = reopened();
    world.pool.status = None;
    world.run(2);
    let intervals = [0, 1, 2, 3].map(|n| world.member(&format!("cache-{n}")).intervals);
    assert_eq!(
        intervals,
        [
            "0-100000",
            "200000-300000",
            "100000-200000",
            "300000-400000"
        ]
    );
}
