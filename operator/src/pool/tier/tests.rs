use clap::Parser;
use hitlane_caches::managed::Files;
use hitlane_routing::fill::{ConfigReport, Refusal};
use serde_json::{Value, json};

use super::objects::Change;
use super::surge::{Set, partition, sizes};
use super::versions::{Version, Versions};
use super::*;
use crate::{config::Config, made::Kind};

fn set(size: u32, pods: u32, ready: u32) -> Set {
    Set { size, pods, ready }
}

#[test]
fn a_rollout_has_one_extra_pod_and_never_too_few_that_are_ready() {
    for wanted in 1..6 {
        let (mut new, mut old) = (Set::default(), set(wanted, wanted, wanted));
        for tick in 0..100 {
            let (size, old_sizes) = sizes(wanted, new, &[old]);
            // Pods take a while to start, and longer to end.
            new = set(size, size, if tick % 3 == 0 { new.pods } else { new.ready });
            let pods = if tick % 7 == 0 { old.size } else { old.pods };
            old = set(old_sizes[0], pods, old_sizes[0]);
            assert!(new.pods + old.pods <= wanted + 1 && new.ready + old.ready >= wanted);
        }
        assert_eq!((new, old), (set(wanted, wanted, wanted), Set::default()));
    }
}

#[test]
fn a_pod_that_never_starts_costs_no_old_one_and_goes_first() {
    let (old, stuck) = (set(3, 3, 3), set(1, 1, 0));
    assert_eq!(sizes(3, stuck, &[old]), (1, vec![3]));
    assert_eq!(sizes(3, Set::default(), &[old, stuck]), (0, vec![3, 0]));
    assert_eq!(sizes(3, old, &[stuck]), (3, vec![0]));
    assert_eq!(sizes(2, stuck, &[old]), (1, vec![2]));
}

#[test]
fn a_pod_with_a_volume_is_replaced_only_when_those_before_it_are_back() {
    let next = |done: &[u32]| partition(3, |it| done.contains(&it));
    assert_eq!(
        [next(&[]), next(&[2]), next(&[1, 2]), next(&[0, 1, 2])],
        [2, 1, 0, 0]
    );
    assert_eq!(next(&[0, 1]), 2);
}

#[test]
fn a_new_member_starts_with_the_last_version_that_worked() {
    let [good, bad] =
        ["good", "bad"].map(|it| Version::from(Files::from([("a".into(), it.into())])));
    let report = |active: Option<&Version>, refused: Option<&Version>| ConfigReport {
        active: active.map(|it| it.id.clone()),
        refused: refused.map(|it| Refusal {
            version: it.id.clone(),
            message: "line 3".into(),
        }),
    };
    let between = Version::from(Files::new());
    let recent = [good.clone(), between.clone(), bad.clone()];
    let versions = |wanted| Versions {
        wanted,
        recent: &recent,
        good: Some(&good),
    };
    let (edited, missing, undone) = (
        versions(Ok(&bad)),
        versions(Err("gone")),
        versions(Ok(&good)),
    );
    let (new, running, refusing) = (
        report(None, None),
        report(Some(&good), None),
        report(Some(&good), Some(&bad)),
    );
    assert_eq!([edited.due(&new), missing.due(&new)], [Some(&good); 2]);
    assert_eq!([missing.due(&running), undone.due(&running)], [None; 2]);
    assert_eq!(edited.due(&running), Some(&bad));
    assert_eq!(edited.due(&report(None, Some(&good))), Some(&bad));
    assert_eq!(undone.due(&refusing), Some(&good));
    let late = report(Some(&between), Some(&bad));
    assert_eq!(
        edited.next_good(&[("a", &running), ("b", &late)]),
        Some(&between)
    );
    assert_eq!(edited.next_good(&[("a", &refusing)]), Some(&good));
    assert_eq!(
        edited.next_good(&[("a", &report(Some(&bad), None))]),
        Some(&bad)
    );
}

/// The pod template of a new pool's ReplicaSet.
fn template(cache: Value, flags: &str) -> Value {
    let flags =
        format!("x --namespace=sys --pod-name=a --pod-ip=10.0.0.1 --sidecar-image=i {flags}");
    let spec = json!({"origin": {"url": "http://web"}, "cache": cache});
    let pool = json!({"metadata": {"name": "shop", "namespace": "ns", "uid": "1"}, "spec": spec});
    let pool: ContentPool = serde_json::from_value(pool).unwrap();
    let tier = Tier {
        pool: &pool,
        spec: &pool.spec,
        settings: &pool.spec.settings().unwrap(),
        config: &Config::parse_from(flags.split_whitespace()),
        bundle: "",
    };
    let observed = Observed {
        made: &Default::default(),
        pods: Vec::new(),
        summary: &Summary::default(),
        now: SystemTime::UNIX_EPOCH,
    };
    let mut changes = tier.objects(&observed, None).unwrap().changes.into_iter();
    match changes.find(|it| it.0.0 == Kind::ReplicaSet) {
        Some((_, Change::Apply(set))) => set["spec"]["template"].clone(),
        other => panic!("{other:?}"),
    }
}

#[test]
fn only_what_needs_a_restart_changes_the_pods() {
    let plain = template(json!({}), "");
    assert_eq!(template(json!({"replicas": 9, "config": "vcl"}), ""), plain);
    for cache in [json!({"size": "1Gi"}), json!({"image": "other"})] {
        let revision = |it: &Value| it["metadata"]["labels"][REVISION_LABEL].clone();
        assert_ne!(revision(&template(cache, "")), revision(&plain));
    }
    assert_eq!(plain["spec"]["securityContext"]["runAsUser"], 65532);
    assert!(
        !template(json!({}), "--assigned-users")
            .to_string()
            .contains("65532")
    );
}

#[test]
fn a_pod_template_is_merged_by_container_name() {
    let containers = json!([
        {"name": "exporter", "image": "e"},
        {"name": "hitlane-sidecar", "args": ["--access-log"]},
        {"name": "cache", "resources": {"requests": {"cpu": "2"}}, "readinessProbe": {"exec": {"command": ["true"]}}},
    ]);
    let labels = json!({"team": "a", "hitlane.dev/cache": "other"});
    let given = json!({"metadata": {"labels": labels}, "spec": {"containers": containers}});
    let merged = template(json!({"size": "2Gi", "podTemplate": given}), "");
    let [cache, exporter] = [0, 1].map(|place| &merged["spec"]["containers"][place]);
    assert_eq!(
        cache["resources"]["requests"],
        json!({"cpu": "2", "memory": "3264Mi"})
    );
    assert!(cache["readinessProbe"]["tcpSocket"].is_null() && exporter["image"] == "e");
    let agent = &merged["spec"]["initContainers"][1];
    assert!(
        agent["args"] == json!(["--access-log"])
            && agent["command"].to_string().contains("--fill=")
    );
    let labels = &merged["metadata"]["labels"];
    assert!(labels["team"] == "a" && labels["hitlane.dev/cache"] == "shop");
}
