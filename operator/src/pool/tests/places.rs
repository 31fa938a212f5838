use hitlane_crds::Phase;

use super::*;

fn managed(name: &str, number: u8) -> Value {
    let mut pod = pod("ReplicaSet", name, number);
    pod["metadata"]["labels"][names::CACHE_LABEL] = json!("pool");
    pod["spec"]["containers"][0]["lifecycle"] = json!({"preStop": {"httpGet": {"port": 15079}}});
    pod
}

fn world(kind: &str) -> World {
    let mut world = World::new(kind, 3);
    for (number, pod) in world.pods.iter_mut().enumerate() {
        let owners = pod["metadata"]["ownerReferences"].take();
        *pod = managed(&format!("cache-{number}"), number as u8 + 1);
        pod["metadata"]["ownerReferences"] = owners;
    }
    let cache = json!({"replicas": 3});
    world.edit(
        json!({"selector": null, "port": null, "cache": cache, "origin": {"url": "http://web"}}),
    );
    world
}

impl World {
    fn terminate(&mut self, pod: usize) {
        let killed = k8s_openapi::jiff::Timestamp::from_second(self.now as i64 / 1000 + 300);
        self.pods[pod]["metadata"]["deletionTimestamp"] = json!(killed.unwrap().to_string());
        self.pods[pod]["metadata"]["deletionGracePeriodSeconds"] = json!(300);
    }

    fn intervals(&mut self, names: [&str; 3]) -> [String; 3] {
        names.map(|name| self.member(name).intervals)
    }
}

const FIRST: [&str; 3] = ["cache-0", "cache-1", "cache-2"];

#[test]
fn an_extra_pod_gets_no_keys_until_it_inherits_those_of_a_leaver() {
    for kind in ["ReplicaSet", "StatefulSet"] {
        let mut world = world(kind);
        let before = world.intervals(FIRST);
        world.pods.push(managed("new", 9));
        world.run(5);
        let spare = world.member("new");
        assert_eq!((spare.phase, spare.share), (Phase::Warming, 0.0));
        assert_eq!(
            (world.intervals(FIRST), world.status().replicas),
            (before.clone(), Some(4))
        );
        world.terminate(1);
        world.run(5);
        assert_eq!(world.intervals(["cache-0", "new", "cache-2"]), before);
        assert_eq!(world.status().replicas, Some(3));
    }
}

#[test]
fn an_evicted_pod_keeps_its_keys_for_its_heir_but_not_for_ever() {
    for has_heir in [true, false] {
        let mut world = world("ReplicaSet");
        let before = world.intervals(FIRST);
        world.terminate(1);
        world.pods.push(managed("new", 9));
        world.pods[3]["status"]["conditions"] = json!([]);
        world.run(50);
        assert_eq!(world.intervals(FIRST), before);
        if has_heir {
            world.pods[3] = managed("new", 9);
            world.run(5);
            assert_eq!(world.intervals(["cache-0", "new", "cache-2"]), before);
        } else {
            world.run(15);
        }
        assert_eq!(world.member("cache-1").share, 0.0);
    }
}

#[test]
fn a_change_of_replicas_waits_for_nobody() {
    let mut world = world("ReplicaSet");
    world.edit(json!({"cache": {"replicas": 4}}));
    world.pods.push(managed("new", 9));
    world.run(5);
    assert_eq!(world.member("new").share, 0.25);
    world.edit(json!({"cache": {"replicas": 3}}));
    world.terminate(0);
    world.run(5);
    assert_eq!(world.member("cache-0").share, 0.0);
}
