use serde::de::DeserializeOwned;
use serde_json::{Value, from_value, json};

use super::Severity::{Error, Warning};
use super::*;

fn object<K: DeserializeOwned>(namespace: &str, spec: Value, status: Value) -> K {
    let metadata = json!({"name": "assets", "namespace": namespace, "generation": 2, "uid": "1"});
    from_value(json!({"metadata": metadata, "spec": spec, "status": status})).unwrap()
}

/// What is found of a pool with some clients and one condition.
fn of_pool_with(clients: u32, kind: &str, status: &str, reason: &str) -> Vec<Finding> {
    let condition = json!({
        "type": kind, "status": status, "reason": reason, "message": "",
        "lastTransitionTime": "2026-01-01T00:00:00Z",
    });
    let status = json!({"observedGeneration": 2, "clients": clients, "conditions": [condition]});
    of_pool(&object("shop", json!({}), status), &[])
}

/// A pod that uses the pool `shop/assets`.
fn client(namespace: &str, ready: bool) -> Pod {
    let spec = json!({"containers": [], "initContainers": [{"name": SIDECAR_CONTAINER}]});
    let sidecar = json!({"name": SIDECAR_CONTAINER, "ready": ready});
    let mut pod: Pod = object(namespace, spec, json!({"initContainerStatuses": [sidecar]}));
    pod.labels_mut().insert(INJECT_LABEL.into(), "true".into());
    pod.annotations_mut()
        .insert(POOLS_ANNOTATION.into(), "shop/assets".into());
    pod
}

fn admitting(namespaces: &[&str]) -> KnownPools {
    let spec = json!({"access": {"namespaces": namespaces}});
    let pool: ContentPool = object("shop", spec, Value::Null);
    [(pool.pool_name(), Some(pool))].into()
}

#[track_caller]
fn assert_found(findings: impl IntoIterator<Item = Finding>, expected: &[(Severity, &str)]) {
    let findings = Vec::from_iter(findings);
    let found: Vec<_> = findings
        .iter()
        .map(|finding| (finding.severity, finding.reason.as_str()))
        .collect();
    assert_eq!(found, expected);
}

#[test]
fn a_pool_whose_status_is_missing_or_old_is_not_observed() {
    let findings = |status| of_pool(&object("shop", json!({}), status), &[]);
    let at = |generation| json!({"observedGeneration": generation, "clients": 1});
    assert_found(findings(Value::Null), &[(Error, "NotObserved")]);
    assert_found(findings(at(1)), &[(Error, "NotObserved")]);
    assert_found(findings(at(2)), &[]);
}

#[test]
fn having_no_clients_is_said_only_of_a_pool_that_works() {
    let findings = |ready, reason| of_pool_with(0, "Ready", ready, reason);
    assert_found(findings("True", "Serving"), &[(Warning, "NoClients")]);
    assert_found(findings("False", "NoneReady"), &[(Error, "NoneReady")]);
}

#[test]
fn fill_is_not_taken_to_work_before_the_operator_knows() {
    let findings = |kind, status| of_pool_with(1, kind, status, "Any");
    assert_found(findings("Fill", "Unknown"), &[(Warning, "FillUnconfirmed")]);
    assert_found(findings("Fill", "True"), &[]);
    // A quiet pool stays so.
    assert_found(findings("HitSignal", "Unknown"), &[]);
}

#[test]
fn a_member_that_is_down_is_named_with_its_cause_and_its_pod() {
    let pools = [object("shop", json!({}), Value::Null)];
    let pod = json!({"metadata": {"name": "varnish-1", "namespace": "shop"}});
    let pods = [serde_json::from_value(pod).unwrap()];
    let finding = |status| {
        of_server(
            &object("shop", json!({"pool": "assets"}), status),
            &pools,
            &pods,
        )
    };
    assert_found(finding(json!({"phase": "Active"})), &[]);
    assert_found(
        finding(json!({"phase": "Down"})),
        &[(Warning, "MemberDown")],
    );
    let down =
        finding(json!({"phase": "Down", "message": "not ready", "pod": "varnish-1"})).unwrap();
    assert_eq!(down.problem, "It is down: not ready.");
    assert!(down.fix.contains("kubectl describe pod varnish-1"));
}

#[test]
fn a_member_between_two_pods_is_not_down_whichever_moment_the_pool_shows() {
    let spec = json!({"pool": "assets", "member": "varnish-0"});
    let server = object("shop", spec, json!({"phase": "Down"}));
    let finding = |absent_since: Option<i64>| {
        let table = json!({"members": [{"name": "varnish-0", "absentSince": absent_since}]});
        let pool = object("shop", json!({}), json!({"table": table}));
        of_server(&server, &[pool], &[])
    };
    let now = Timestamp::now().as_millisecond();
    assert_found(finding(None), &[]);
    assert_found(finding(Some(now)), &[]);
    assert_found(finding(Some(now - 61_000)), &[(Warning, "MemberDown")]);
}

#[test]
fn a_pool_admits_its_own_namespace_and_those_that_it_lists() {
    let findings = |namespace, listed| of_client(&client(namespace, true), &admitting(listed));
    assert_found(findings("blog", &["wiki"]), &[(Error, "AccessDenied")]);
    assert_found(findings("blog", &["blog"]), &[]);
    assert_found(findings("blog", &["*"]), &[]);
    assert_found(findings("shop", &[]), &[]);
}

#[test]
fn a_sidecar_that_is_not_ready_is_named_unless_its_cause_is() {
    let findings = |namespace| of_client(&client(namespace, false), &admitting(&[]));
    assert_found(findings("shop"), &[(Warning, "SidecarNotReady")]);
    assert_found(findings("blog"), &[(Error, "AccessDenied")]);
}

#[test]
fn only_a_hook_that_keeps_the_cache_itself_running_counts() {
    let spec = json!({"selector": {"matchLabels": {"app": "cache"}}, "port": 80});
    let pool = object("shop", spec, Value::Null);
    let finding = |containers| {
        let mut pod: Pod = object("shop", json!({"containers": containers}), Value::Null);
        pod.labels_mut().insert("app".into(), "cache".into());
        of_hooks(&pool, &[&pod])
    };
    let hook = json!({"preStop": {"sleep": {"seconds": 30}}});
    let mut cache = json!({"name": "cache", "ports": [{"containerPort": 80}]});
    let exporter = json!({"name": "exporter", "lifecycle": hook});
    assert_found(finding(json!([cache, exporter])), &[(Warning, "NoPreStop")]);
    cache["lifecycle"] = hook;
    assert_found(finding(json!([cache])), &[]);
}
