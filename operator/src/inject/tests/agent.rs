//! What a cache's pod gets for its agent.

use super::*;

/// The pod's spec as it is stored. A second admission must change nothing.
fn equipped(spec: Value) -> Value {
    let once = admitted(&pod(json!({"hitlane.dev/fill": "a"}), spec)).unwrap();
    assert_eq!(admitted(&once).as_ref(), Ok(&once));
    once["spec"].clone()
}

fn each<'a>(list: &'a Value, field: &str) -> Vec<&'a Value> {
    list.as_array()
        .unwrap()
        .iter()
        .map(|it| &it[field])
        .collect()
}

#[test]
fn the_cache_alone_gets_the_configuration_and_a_hook_unless_it_has_one() {
    let drained = json!({"httpGet": {"path": "/drained", "port": 15079}});
    let own = json!({"sleep": {"seconds": 5}});
    for (lifecycle, expected) in [
        (Value::Null, json!({"preStop": drained})),
        (
            json!({"postStart": own}),
            json!({"postStart": own, "preStop": drained}),
        ),
        (json!({"preStop": own}), json!({"preStop": own})),
    ] {
        let containers = json!([
            {"name": "tls", "image": "nginx:1"},
            {"name": "metrics", "image": "varnish-exporter"},
            {"name": "cache", "image": "docker.io/varnish:7", "lifecycle": lifecycle},
        ]);
        let spec = equipped(json!({"containers": containers}));
        assert!((0..2).all(|place| spec["containers"][place] == containers[place]));
        let cache = &spec["containers"][2];
        assert_eq!(cache["lifecycle"], expected);
        let mount =
            json!({"name": "hitlane-config", "mountPath": "/etc/hitlane", "readOnly": true});
        assert_eq!(cache["volumeMounts"], json!([mount]));
        let volumes = each(&spec["volumes"], "name");
        assert_eq!(
            volumes,
            [
                "hitlane-config",
                "hitlane-index",
                "hitlane-token",
                "hitlane-state"
            ]
        );
        assert!(spec["initContainers"][0]["securityContext"]["runAsUser"].is_null());
    }
}

#[test]
fn nginxs_agent_sees_its_cache_and_its_configuration_and_no_secret() {
    let mounts = json!([
        {"name": "conf", "mountPath": "/etc/nginx/nginx.conf", "subPath": "main", "readOnly": true},
        {"name": "cache", "mountPath": "/var/cache/nginx"},
        {"name": "tls", "mountPath": "/tls"},
        {"name": "token", "mountPath": "/token"},
        {"name": "site", "mountPath": "/site", "readOnly": true},
    ]);
    let volumes = json!([
        {"name": "conf", "configMap": {"name": "c"}},
        {"name": "cache", "emptyDir": {}},
        {"name": "tls", "secret": {"secretName": "s"}},
        {"name": "token", "projected": {}},
        {"name": "site", "emptyDir": {}},
    ]);
    let nginx = json!({"name": "nginx", "volumeMounts": mounts});
    let spec = equipped(json!({"containers": [nginx], "volumes": volumes}));
    let agent = &spec["initContainers"][0];
    assert_eq!(
        each(&agent["volumeMounts"], "mountPath")[4..],
        [
            "/mnt/nginx/etc/nginx/nginx.conf",
            "/mnt/nginx/var/cache/nginx"
        ]
    );
    assert_eq!(agent["volumeMounts"][4]["subPath"], "main");
    let args = [
        "--nginx-root=/mnt/nginx",
        "--nginx-config=/mnt/nginx/etc/nginx/nginx.conf",
    ];
    assert!((agent["args"].as_array().unwrap()).ends_with(&args.map(Value::from)));
}

#[test]
fn nginxs_agent_runs_as_its_worker() {
    for (of_pod, of_nginx, expected) in [
        (None, None, 101),
        (Some(0), None, 101),
        (Some(1000), None, 1000),
        (Some(1000), Some(2000), 2000),
        (Some(1000), Some(0), 101),
    ] {
        let nginx = json!({"name": "nginx", "securityContext": {"runAsUser": of_nginx}});
        let spec =
            equipped(json!({"containers": [nginx], "securityContext": {"runAsUser": of_pod}}));
        assert_eq!(
            spec["initContainers"][0]["securityContext"]["runAsUser"],
            expected
        );
    }
}
