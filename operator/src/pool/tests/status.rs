//! Conditions, Events, quiet when idle, and recovery.

use super::*;

#[test]
fn an_idle_pool_causes_no_writes_under_any_leader() {
    let mut world = World::new("StatefulSet", 3);
    world.run_busy(5, answers(9, 1, 0));
    assert_eq!(world.status().figures.hit_ratio, Some(0.9));
    assert_eq!(world.member("cache-0").figures.hit_ratio, Some(0.9));
    world.run(40);
    assert_eq!(world.run(600), 0);
    world.control = controller();
    assert_eq!(world.run(60), 0);
}

#[test]
fn mistakes_in_the_selection_are_conditions_and_one_event_each() {
    let mut world = World::new("StatefulSet", 0);
    let nothing = "False NoPodMatches: No pod in this namespace matches spec.selector (app=cache).";
    assert_eq!(
        [world.condition("Resolved"), world.condition("Ready")],
        [nothing; 2]
    );
    assert_eq!(world.notices.len(), 1);
    world.pods.push(pod("StatefulSet", "cache-0", 1));
    for port in [json!("web"), json!(81)] {
        world.edit(json!({"port": port}));
        let problem = world.condition("Resolved");
        assert!(
            problem.starts_with("False NoSuchPort") && problem.ends_with("They have http (80)."),
            "{problem}"
        );
        world.assert_condition("Ready", "False NoSuchPort");
    }
    world.pods[0]["metadata"]["annotations"] = json!({"hitlane.dev/weight": "heavy"});
    world.edit(json!({"port": 80}));
    world.assert_condition(
        "Resolved",
        "cache-0: annotation hitlane.dev/weight: \"heavy\"",
    );
    assert_eq!(world.member("cache-0").weight, 100);
}

#[test]
fn members_that_answer_nobody_are_a_condition_until_one_does_or_nobody_asks() {
    let mut world = World::new("StatefulSet", 1);
    let failures = Counts {
        errors: 3,
        ..Counts::default()
    };

    world.run_busy(1, failures);
    world.assert_condition("Resolved", "False NoAnswers");
    world.assert_condition("Ready", "True NoAnswers");
    world.run(21);
    world.assert_condition("Ready", "True Serving");
    world.assert_condition("Resolved", "True");
    world.run_busy(1, failures);
    world.run_busy(1, answers(1, 0, 0));
    world.run_busy(10, failures);
    world.assert_condition("Resolved", "True");
}

#[test]
fn a_silent_cache_is_told_which_line_to_add() {
    let mut world = World::new("StatefulSet", 1);
    world.assert_condition("HitSignal", "Unknown");
    world.run_busy(1, answers(0, 0, 10));
    let condition = world.condition("HitSignal");
    assert!(condition.starts_with("False") && condition.contains("add_header X-Cache"));
    assert_eq!(world.status().figures.hit_ratio, None);

    let mut report = traffic([("cache-0", answers(1, 1, 0))]);
    report.signals = vec![Some(hitlane_routing::signal::Source::XCache)];
    (world.control.record("client", &report.into(), world.now)).unwrap();
    for (signal, header) in [
        (json!({}), "X-Cache"),
        (json!({"header": "X-Own"}), "X-Own"),
    ] {
        world.edit(json!({"signal": signal}));
        world.run(10);
        let detected = format!("True Detected: Responses say hit or miss in {header}.");
        world.assert_condition("HitSignal", &detected);
        assert_eq!(world.member("cache-0").hit_signal.as_deref(), Some(header));
    }
}

#[test]
fn an_invalid_spec_leaves_the_last_valid_one_in_force() {
    let mut world = World::new("StatefulSet", 1);
    world.edit(json!({"serverHeader": false}));
    world.edit(json!({"serverHeader": true, "port": "web", "key": {"group": {"regex": "("}}}));
    world.assert_condition("Accepted", "False InvalidSpec: spec.key.group.regex");
    world.control = controller();
    world.pods.push(pod("StatefulSet", "cache-1", 2));
    world.run(30);
    assert_eq!(world.status().ready_servers, 2);
    assert!(
        !world
            .pool
            .table()
            .unwrap()
            .unwrap()
            .settings()
            .server_header
    );

    world.pool.status = None;
    world.run(1);
    assert!(
        world.condition("Ready").starts_with("False InvalidSpec") && world.pool.table().is_none()
    );
}

#[test]
fn a_restored_pool_keeps_its_owners_if_anything_remembers_them() {
    for (annotation, servers) in [(true, false), (false, true), (false, false)] {
        // Members join in an order that their names do not tell.
        let mut world = World::new("StatefulSet", 1);
        for (name, number) in [("cache-2", 3), ("cache-1", 2)] {
            world.pods.push(pod("StatefulSet", name, number));
            world.run(2);
        }
        let members = |world: &World| world.status().table.clone().unwrap().members;
        let before = members(&world);
        world.pool.status = None;
        world.pool.metadata.uid = Some("second".into());
        world.control = controller();
        world.pool.annotations_mut().retain(|_, _| annotation);
        world.servers.retain(|_| servers);
        world.run(1);
        assert_eq!(members(&world) == before, annotation || servers);
        assert_eq!(world.status().ready_servers, 3);
        assert_eq!(world.server("cache-1").owner_references()[0].uid, "second");
    }
}

#[test]
fn a_damaged_table_is_rebuilt() {
    let mut world = World::new("StatefulSet", 2);
    let before = world.status().table.clone().unwrap().members;
    for damage in ["nonsense", "0-150000"] {
        let table = world.pool.status.as_mut().unwrap().table.as_mut().unwrap();
        table.members[1].intervals = damage.into();
        assert!(world.pool.table().unwrap().is_err());
        world.run(30);
        assert_eq!(world.status().table.clone().unwrap().members, before);
    }
}

#[test]
fn many_changes_make_one_short_event() {
    let world = World::new("StatefulSet", 200);
    let note = "Active: cache-0, cache-1, cache-10, cache-100, cache-101 and 195 more";
    assert_eq!(world.notices, [Notice::normal("MemberActive", note.into())]);
}

#[test]
fn a_table_that_outgrows_its_backup_leaves_no_old_one() {
    let mut world = World::new("StatefulSet", 1);
    let has_backup = |world: &World| {
        world
            .pool
            .annotations()
            .contains_key(names::BACKUP_ANNOTATION)
    };
    assert!(has_backup(&world));
    for n in 1..=450 {
        let spec = json!({"pool": "pool", "address": format!("127.0.0.1:{n}")});
        world.add_server(&format!("{}-{n}", "x".repeat(240)), spec);
    }
    world.run(1);
    assert!(!has_backup(&world));
}

#[test]
fn a_tuned_weight_is_explained_in_an_event_and_in_status() {
    let mut world = World::new("StatefulSet", 2);
    world.edit(json!({"weights": {"tuning": {"interval": "10s"}}}));
    let members = [("cache-0", 300), ("cache-1", 100)];
    let report = traffic(members.map(|(name, misses)| (name, answers(1000, misses, 0)))).into();
    world.notices.clear();
    for _ in 0..12 {
        world.control.record("client", &report, world.now).unwrap();
        world.run(1);
    }
    let note = "cache-0 goes from 100% to 85% of its weight, having had 150% of the pool's misses per weight; \
                cache-1 goes from 100% to 110% of its weight, having had 50% of the pool's misses per weight";
    let event = Notice::normal("WeightTuned", note.into());
    assert!(world.notices.contains(&event), "{:?}", world.notices);
    let tuned = ["cache-0", "cache-1"].map(|name| {
        let tuned = world.member(name).tuned.unwrap();
        (tuned.percent, tuned.misses_percent)
    });
    assert_eq!(tuned, [(85, 150), (110, 50)]);
}

#[test]
fn cache_servers_ask_argo_cd_to_ignore_their_updates_unless_a_user_says_otherwise() {
    let mut world = World::new("StatefulSet", 3);
    world.run(3);
    let own = world.server("cache-2").annotations_mut();
    own.insert(ARGO_ANNOTATION.into(), "false".into());
    assert_eq!(world.run(3), 0);
    let values = (world.servers.iter()).map(|it| &it.annotations()[ARGO_ANNOTATION]);
    assert!(values.eq(["true", "true", "false"]));
}
