mod agent;
mod shapes;

use clap::Parser;

use super::*;

fn pod(annotations: Value, spec: Value) -> Value {
    let metadata = json!({"labels": {"hitlane.dev/inject": "true"}, "annotations": annotations});
    json!({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec})
}

fn plain(annotations: Value) -> Value {
    let app = json!({"name": "app", "ports": [{"containerPort": 8080}]});
    pod(annotations, json!({"containers": [app]}))
}

/// The pod as the API server would store it, or the refusal.
fn admitted(pod: &Value) -> Result<Value, String> {
    admitted_under(pod, &json!([]))
}

fn admitted_under(pod: &Value, ranges: &Value) -> Result<Value, String> {
    admitted_in(pod, ranges, false)
}

fn admitted_in(pod: &Value, ranges: &Value, avoids_startup_probe: bool) -> Result<Value, String> {
    let ranges = |_: &str| serde_json::from_value(ranges.clone()).unwrap();
    let flags = "x --namespace=sys --pod-name=a --pod-ip=10.0.0.1 --sidecar-image=i --sidecar-pull-secret=s --service-ip=fd00::9";
    let resources = r#"--sidecar-resources={"requests":{"cpu":"10m","memory":"32Mi"},"limits":{"memory":"256Mi"}}"#;
    let config = Config::parse_from(flags.split(' ').chain([resources]));
    let body = json!({"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "request": {
        "uid": "7", "namespace": "shop", "operation": "CREATE", "userInfo": {}, "object": pod,
        "kind": {"group": "", "version": "v1", "kind": "Pod"},
        "resource": {"group": "", "version": "v1", "resource": "pods"},
    }});
    let setting = Setting {
        config: &config,
        image: (&config.sidecar).into(),
        bundle: "PEM",
        ranges: &ranges,
        has_pool: &|_| true,
        avoids_startup_probe,
    };
    let (_, answer) = review(body.to_string().as_bytes(), &setting);
    assert_eq!(answer.types.kind, "AdmissionReview");
    let response = answer.response.unwrap();
    assert_eq!(response.uid, "7");
    if !response.allowed {
        return Err(response.result.message);
    }
    let patch: Value = response
        .patch
        .map_or(json!([]), |patch| serde_json::from_slice(&patch).unwrap());
    let mut pod = pod.clone();
    json_patch::patch(
        &mut pod,
        &serde_json::from_value::<json_patch::Patch>(patch).unwrap(),
    )
    .unwrap();
    Ok(pod)
}

#[test]
fn annotations_become_arguments() {
    let pod = admitted(&plain(json!({
        "hitlane.dev/pools": "assets, media/video=16000",
        "hitlane.dev/ext-proc": "15081",
        "hitlane.dev/threads": " 2 ",
        "hitlane.dev/access-log": "True",
        "hitlane.dev/sidecar-resources": r#"{"limits": {"memory": "1Gi"}}"#,
    })));
    let sidecar = &pod.unwrap()["spec"]["initContainers"][0];
    let expected = json!([
        "--operator=https://hitlane-operator.sys.svc:18000",
        "--token-file=/var/run/secrets/hitlane.dev/token",
        "--admin=0.0.0.0:15079",
        "--pool=shop/assets",
        "--listen=127.0.0.1:15080",
        "--pool=media/video",
        "--listen=127.0.0.1:16000",
        "--ext-proc=127.0.0.1:15081",
        "--threads=2",
        "--access-log",
    ]);
    assert_eq!(sidecar["args"], expected);
    let requests = json!({"cpu": "10m", "memory": "32Mi"});
    assert_eq!(
        sidecar["resources"],
        json!({"requests": requests, "limits": {"memory": "1Gi"}})
    );
    assert_eq!(sidecar["securityContext"]["runAsUser"], Value::Null);
}

#[test]
fn a_socket_volume_is_mounted_in_the_sidecar_alone() {
    let volumes =
        json!([{"name": "run", "emptyDir": {}}, {"name": "conf", "configMap": {"name": "c"}}]);
    let spec = json!({"containers": [{"name": "app"}], "volumes": volumes});
    let with = |role: &str, volume: &str| {
        admitted(&pod(
            json!({role: "a", "hitlane.dev/socket-volume": volume}),
            spec.clone(),
        ))
    };
    let injected = &with("hitlane.dev/pools", "run").unwrap()["spec"];
    let sidecar = &injected["initContainers"][0];
    assert_eq!(
        sidecar["volumeMounts"][2],
        json!({"name": "run", "mountPath": "/var/run/hitlane"})
    );
    assert_eq!(sidecar["args"][5], "--socket-dir=/var/run/hitlane");
    assert_eq!(injected["containers"], spec["containers"]);
    assert!(
        with("hitlane.dev/pools", "conf")
            .unwrap_err()
            .contains("emptyDir")
    );
    assert!(
        with("hitlane.dev/fill", "run")
            .unwrap_err()
            .contains("hitlane.dev/pools")
    );
}

#[test]
fn it_keeps_what_the_pod_had_and_injects_once() {
    let spec = json!({
        "containers": [{"name": "app", "futureField": 1}],
        "initContainers": [{"name": "warm"}],
        "volumes": [{"name": "data"}],
        "imagePullSecrets": [{"name": "own"}],
        "securityContext": {"runAsUser": 0},
    });
    let once = admitted(&pod(json!({"hitlane.dev/pools": "a"}), spec.clone())).unwrap();
    let names = |list: &str| {
        once["spec"][list]
            .as_array()
            .unwrap()
            .iter()
            .map(|item| item["name"].clone())
            .collect::<Vec<_>>()
    };
    assert_eq!(names("initContainers"), ["hitlane-sidecar", "warm"]);
    assert_eq!(names("volumes"), ["data", "hitlane-token", "hitlane-state"]);
    assert_eq!(names("imagePullSecrets"), ["own", "s"]);
    assert_eq!(once["spec"]["containers"], spec["containers"]);
    assert_eq!(
        once["spec"]["initContainers"][0]["securityContext"]["runAsUser"],
        65532
    );
    assert_eq!(admitted(&once), Ok(once));
}

#[test]
fn an_unlabelled_pod_is_left_alone() {
    let mut pod = plain(json!({"hitlane.dev/pools": "a"}));
    pod["metadata"]["labels"]["hitlane.dev/inject"] = "false".into();
    assert_eq!(admitted(&pod), Ok(pod));
}

#[test]
fn a_wrong_annotation_refuses_the_pod_and_says_which() {
    let refusal = |annotations| admitted(&plain(annotations)).unwrap_err();
    assert!(refusal(json!({"hitlane.dev/pool": "a"})).contains("`hitlane.dev/pools: POOL`"));
    for (name, value, words) in [
        ("pools", "--gateway", "hitlane.dev/pools"),
        ("pools", "a=8080", "pool shop/a and for container app"),
        ("pools", "a=15081,b", "port 15081"),
        ("ext-proc", "15079", "port 15079"),
        (
            "sidecar-resources",
            r#"{"limits": {"memory": "1GB"}}"#,
            "not a quantity",
        ),
        ("socket-volume", "run", "emptyDir volumes"),
        ("threads", "0", "from 1 to 64"),
        ("access-log", "yes", "true or false"),
        (
            "sidecar-resources",
            r#"{"limit": {}}"#,
            "unknown field \"limit\"",
        ),
    ] {
        let mut annotations = json!({"hitlane.dev/pools": "a"});
        annotations[format!("hitlane.dev/{name}")] = value.into();
        let refusal = refusal(annotations);
        assert!(refusal.contains(words), "{refusal}");
    }
}

#[test]
fn a_review_of_absurdly_many_objects_is_refused_unparsed() {
    let containers = vec![json!({}); request::MAX_OBJECTS];
    let body = json!({"request": {"object": pod(json!({}), json!({"containers": containers}))}});
    let why = parse::<Pod>(body.to_string().as_bytes()).unwrap_err();
    assert_eq!(why, "the review has over 30000 objects");
}

#[test]
fn a_cache_gets_an_agent_and_no_proxy() {
    let pod = admitted(&plain(json!({"hitlane.dev/fill": "assets, video"}))).unwrap();
    let args = pod["spec"]["initContainers"][0]["args"].as_array().unwrap();
    let expected = [
        "--fill=0.0.0.0:15077",
        "--fill-pool=shop/assets",
        "--fill-pool=shop/video",
        "--fill-config=/etc/hitlane",
        "--fill-index=/var/lib/hitlane",
    ];
    assert_eq!(args[3..], expected);
    for wrong in ["other/assets", "assets=15080", "", "Not A Name"] {
        let refusal = admitted(&plain(json!({"hitlane.dev/fill": wrong}))).unwrap_err();
        assert!(
            refusal.starts_with("annotation hitlane.dev/fill"),
            "{refusal}"
        );
    }
}

#[test]
fn a_pod_that_was_injected_before_gets_todays_sidecar_and_one_of_its_own_stays() {
    let today = admitted(&plain(json!({"hitlane.dev/pools": "a"}))).unwrap();
    let mut restored = today.clone();
    let sidecar = &mut restored["spec"]["initContainers"][0];
    (sidecar["image"], sidecar["env"][2]["value"]) = ("old".into(), "OLD PEM".into());
    assert_eq!(admitted(&restored), Ok(today));
    restored["spec"]["initContainers"][0]["env"] = json!([]);
    assert_eq!(admitted(&restored), Ok(restored));
}

#[test]
fn a_pod_with_no_cluster_dns_gets_the_operators_address() {
    for (mut spec, gets_address) in [
        (json!({"dnsPolicy": "Default"}), true),
        (json!({"dnsPolicy": "None"}), true),
        (
            json!({"dnsPolicy": "ClusterFirst", "hostNetwork": true}),
            true,
        ),
        (
            json!({"dnsPolicy": "ClusterFirstWithHostNet", "hostNetwork": true}),
            false,
        ),
    ] {
        spec["containers"] = json!([]);
        let pod = admitted(&pod(json!({"hitlane.dev/pools": "a"}), spec)).unwrap();
        let args = pod["spec"]["initContainers"][0]["args"].as_array().unwrap();
        for arg in [
            "--operator=https://[fd00::9]:18000",
            "--operator-name=hitlane-operator.sys.svc",
        ] {
            assert_eq!(args.contains(&arg.into()), gets_address, "{pod}");
        }
    }
}

#[test]
fn a_windows_pod_is_told_why_it_is_refused() {
    for mut spec in [
        json!({"os": {"name": "windows"}}),
        json!({"nodeSelector": {"kubernetes.io/os": "windows"}}),
    ] {
        spec["containers"] = json!([]);
        let refusal = admitted(&pod(json!({"hitlane.dev/pools": "a"}), spec)).unwrap_err();
        assert!(refusal.contains("only on Linux"), "{refusal}");
    }
}

#[test]
fn the_sidecar_and_what_waits_for_it_follow_a_meshs_proxy() {
    let names = |pod: &Value| {
        let all = pod["spec"]["initContainers"].as_array().unwrap();
        Vec::from_iter(all.iter().map(|it| it["name"].as_str().unwrap())).join(" ")
    };
    for mesh in ["istio", "linkerd"] {
        let init = [&format!("{mesh}-init"), &format!("{mesh}-proxy"), "own"];
        let init = init.map(|name| json!({"name": name, "resources": {"limits": {"cpu": "1"}}}));
        let spec = json!({"containers": [], "initContainers": init});
        let pod = pod(json!({"hitlane.dev/pools": "a"}), spec);
        let usual = admitted(&pod).unwrap();
        assert_eq!(
            names(&usual),
            format!("{mesh}-init {mesh}-proxy hitlane-sidecar own")
        );

        let waiting = admitted_in(&usual, &json!([]), true).unwrap();
        assert!(names(&waiting).ends_with("-proxy hitlane-sidecar hitlane-await own"));
        let [sidecar, waiter] = [2, 3].map(|place| &waiting["spec"]["initContainers"][place]);
        assert!(sidecar["startupProbe"].is_null() && waiter["restartPolicy"].is_null());
        assert_eq!(waiter["resources"], sidecar["resources"]);
        assert_eq!(admitted(&waiting), Ok(usual));
    }
}
