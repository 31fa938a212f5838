//! Identity, weights, zones, and the life of CacheServers.

use hitlane_crds::Phase;

use super::*;

#[test]
fn a_recreated_pod_keeps_its_intervals_and_its_owners_edits() {
    for (weight, drain) in [(300, false), (0, false), (100, true)] {
        let mut world = World::new("StatefulSet", 3);
        let spec = &mut world.server("cache-2").spec;
        spec.weight = Some(weight);
        spec.drain = drain;
        world.run(1);
        let before = world.member("cache-2");
        world.pods.pop();
        world.run(60);
        assert_eq!(world.member("cache-2").phase, Phase::Down);
        assert_eq!(world.status().servers, 2);
        world.pods.push(pod("StatefulSet", "cache-2", 9));
        world.run(1);
        let after = world.member("cache-2");
        assert_eq!(after.address.as_deref(), Some("10.0.0.9:80"));
        assert_eq!(after.intervals, before.intervals);
        assert_eq!(after.weight, weight);
        assert_eq!(after.phase, before.phase);
    }
}

#[test]
fn after_a_scale_in_only_a_users_settings_stay() {
    let mut world = World::new("StatefulSet", 4);
    world.server("cache-1").spec.weight = Some(200);
    world.server("cache-2").spec.drain = true;
    world.pods.truncate(1);
    world.run(5);
    assert_eq!(world.names().len(), 4);
    world.run(10);
    assert_eq!(world.names(), ["cache-0", "cache-1", "cache-2"]);
    world.run(600);
    assert_eq!(world.names(), ["cache-0", "cache-1"]);
}

#[test]
fn a_deployments_new_pod_is_the_heir_of_the_old_one() {
    let mut world = World::new("ReplicaSet", 3);
    let vacated = world.member("cache-1").intervals;
    world.server("cache-1").spec.weight = Some(100);
    world.pods[1] = pod("ReplicaSet", "cache-x", 9);
    world.run(2);
    assert_eq!(world.names(), ["cache-0", "cache-2", "cache-x"]);
    assert_eq!(world.member("cache-x").intervals, vacated);
}

#[test]
fn a_daemon_sets_member_is_its_node_and_follows_the_ready_pod() {
    let mut world = World::new("DaemonSet", 2);
    assert_eq!(world.names(), ["cache-n1", "cache-n2"]);
    let before = world.member("cache-n2");
    let mut surge = pod("DaemonSet", "cache-new", 2);
    surge["status"]["conditions"] = json!([]);
    world.pods.insert(0, surge);
    world.run(1);
    assert_eq!(world.member("cache-n2"), before);
    world.pods = vec![
        pod("DaemonSet", "cache-0", 1),
        pod("DaemonSet", "cache-new", 2),
    ];
    world.run(1);
    assert_eq!(
        world.member("cache-n2"),
        CacheServerStatus {
            pod: Some("cache-new".into()),
            ..before
        }
    );
}

#[test]
fn a_terminating_pod_drains_until_its_pre_stop_ends() {
    let mut world = World::new("StatefulSet", 2);
    // Deleted at second 102, with 60 s of grace and a hook of 20 s.
    world.pods[1]["metadata"]["deletionTimestamp"] = "1970-01-01T00:02:42Z".into();
    world.pods[1]["metadata"]["deletionGracePeriodSeconds"] = 60.into();
    world.pods[1]["spec"]["containers"][0]["lifecycle"] =
        json!({"preStop": {"sleep": {"seconds": 20}}});
    world.run_busy(10, answers(10, 0, 0));
    let midway = world.member("cache-1");
    assert!(
        midway.phase == Phase::Draining && (0.1..0.45).contains(&midway.share),
        "{midway:?}"
    );
    assert_eq!(
        world.condition("Settled"),
        "False HandingOff: Keys are moving for cache-1."
    );
    world.run_busy(9, answers(10, 0, 0));
    let last = world.member("cache-1");
    assert_eq!((last.phase, last.share), (Phase::Down, 0.0));
}

#[test]
fn weights_and_zones_come_from_the_most_specific_source() {
    let mut world = World::new("StatefulSet", 4);
    for pod in &mut world.pods[..3] {
        pod["spec"]["containers"][0]["resources"] = json!({"limits": {"memory": "2Gi"}});
    }
    for pod in &mut world.pods[..2] {
        pod["metadata"]["annotations"] =
            json!({"hitlane.dev/weight": "50", "hitlane.dev/zone": "own"});
    }
    let spec = &mut world.server("cache-0").spec;
    spec.weight = Some(7);
    spec.zone = Some("given".into());
    world.run(1);
    assert_eq!(world.member("cache-2").weight, 100);
    world.edit(json!({"weights": {"fromMemoryLimit": true}}));
    let members = world.names().into_iter().map(|name| world.member(&name));
    let found: Vec<_> = members
        .map(|m| format!("{} {}", m.weight, m.zone.unwrap()))
        .collect();
    assert_eq!(
        found,
        ["7 given", "50 own", "2048 zone-of-n3", "100 zone-of-n4"]
    );
}

#[test]
fn a_dual_stack_pod_counts_once_and_an_evicted_one_not_at_all() {
    let mut world = World::new("StatefulSet", 2);
    world.pods[1]["status"]["phase"] = "Failed".into();
    world.edit(json!({"ipFamily": "IPv6"}));
    assert_eq!(world.status().servers, 1);
    assert_eq!(
        world.member("cache-0").address.as_deref(),
        Some("[fd00::1]:80")
    );
}

#[test]
fn users_objects_are_used_and_never_deleted() {
    let mut world = World::new("StatefulSet", 1);
    world.add_server(
        "outside",
        json!({"pool": "pool", "address": "cache.test:80"}),
    );
    world.add_server(
        "in-git",
        json!({"pool": "pool", "member": "cache-0", "weight": 300}),
    );
    world.add_server("early", json!({"pool": "pool", "member": "cache-7"}));
    world.add_server("cache-1", json!({"pool": "other", "member": "cache-1"}));
    world.pods.push(pod("StatefulSet", "cache-1", 2));
    world.run(2);
    assert_eq!(
        world.names(),
        ["cache-1", "cache-1.pool", "early", "in-git", "outside"]
    );
    let shares =
        ["in-git", "cache-1.pool", "outside", "early"].map(|name| world.member(name).share);
    assert_eq!(shares, [0.6, 0.2, 0.2, 0.0]);
}

#[test]
fn a_refused_address_leaves_the_last_good_one() {
    let mut world = World::new("StatefulSet", 1);
    world.add_server(
        "outside",
        json!({"pool": "pool", "address": "cache.test:80"}),
    );
    world.run(1);
    world.server("outside").spec.address = Some("0.0.0.0:80".into());
    world.run(2);
    assert_eq!(
        world.member("outside").address.as_deref(),
        Some("cache.test:80")
    );
    world.assert_condition("Resolved", "False InvalidMember: outside: spec.address");
}
