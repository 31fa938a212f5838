//! Manifests become routing's types, or errors that name the field.

use std::time::Duration;

use hitlane_crds::{CacheServer, ContentPool, FieldError, StoredTable, parse, parse_pools};
use hitlane_routing::plan::Headroom;
use hitlane_routing::{Control, MemberSpec, Plan, Settings, TableSpec, settings as routing};

fn manifest(kind: &str, spec: &str) -> serde_json::Value {
    let head = format!("apiVersion: hitlane.dev/v1alpha1\nkind: {kind}\nmetadata: {{name: a}}");
    serde_yaml::from_str(&format!("{head}\nspec: {{{spec}}}")).unwrap()
}

fn settings(spec: &str) -> Result<Settings, FieldError> {
    parse::<ContentPool>(manifest("ContentPool", spec))?
        .spec
        .settings()
}

fn member(spec: &str) -> Result<MemberSpec, FieldError> {
    parse::<CacheServer>(manifest("CacheServer", spec))?.member()
}

#[test]
fn the_defaults_are_routings() {
    assert_eq!(settings(""), Ok(Settings::default()));
    assert_eq!(
        settings("key: , handoff: {duration: }"),
        Ok(Settings::default())
    );
    let striped = settings("stripes: {}").unwrap();
    assert_eq!(striped.stripes, Some(routing::Stripes::default()));
    let tuned = settings("weights: {tuning: {}}").unwrap();
    assert_eq!(tuned.tuning, Some(routing::Tuning::default()));
}

#[test]
fn every_setting_arrives() {
    let spec = "key: {ignoreHost: true, query: {keep: [v]}, group: {pathSegments: 2}},
        selection: {strategy: MaxBitRate, targetBitRate: 5000, trials: Always, spread: 3, window: 7},
        hot: {mode: PopularityWindow, window: 1m30s, minRate: {requests: 8, bytes: 9}},
        stripes: {size: 1Mi, paths: [/models/], readAhead: 512Ki},
        handoff: {duration: 0s}, retry: {on: [502], 'true': [503]},
        locality: {mode: Popular, homeZone: a, window: 1.5h}, signal: {header: X-Hit},
        weights: {tuning: {interval: 2s, minPercent: 50, maxPercent: 150}},
        purge: {paths: [/purge/], notHeld: [410], acceptQueued: true, methods: [REFRESH], timeout: 3s}, timeouts: {connect: 4ms, silence: 5s, response: 6s, tunnel: 7s},
        origin: {url: 'https://[fd00::1]/'}, tls: {serverName: cache.test}, serverHeader: false";
    let seconds = Duration::from_secs;
    let expected = Settings {
        stripes: Some(routing::Stripes {
            size: 1 << 20,
            paths: vec!["/models/".into()],
            read_ahead: 512 << 10,
        }),
        fill: None,
        key: routing::KeySettings {
            ignore_host: true,
            query: routing::Query::Keep(vec!["v".into()]),
            group: Some(routing::Group::PathSegments(2)),
        },
        selection: routing::Selection {
            strategy: routing::Strategy::MaxBitRate {
                bits_per_second: 5000,
            },
            trials: routing::Trials::Always,
            spread: 3,
            window: 7,
        },
        hot: routing::Hot {
            mode: routing::HotMode::PopularityWindow,
            window: seconds(90),
            min_rate: routing::MinRate {
                requests: 8,
                bytes: 9,
            },
        },
        handoff: routing::Handoff {
            duration: Duration::ZERO,
        },
        locality: routing::Locality {
            mode: routing::LocalityMode::Popular,
            home_zone: Some("a".into()),
            window: seconds(5400),
        },
        tuning: Some(routing::Tuning {
            interval: seconds(2),
            min_percent: 50,
            max_percent: 150,
        }),
        signal: routing::Signal::Header("X-Hit".into()),
        purge: routing::Purge {
            paths: vec!["/purge/".into()],
            not_held: vec![410],
            accept_queued: true,
            methods: vec!["REFRESH".into()],
            timeout: seconds(3),
        },
        timeouts: routing::Timeouts {
            connect: Duration::from_millis(4),
            silence: seconds(5),
            response: seconds(6),
            tunnel: seconds(7),
        },
        retry: routing::Retry { on: vec![502, 503] },
        origin: Some(routing::Origin {
            address: "[fd00::1]:443".parse().unwrap(),
            tls: Some(routing::Tls::default()),
            host: None,
        }),
        tls: Some(routing::Tls {
            server_name: Some("cache.test".into()),
            ca_pem: None,
        }),
        server_header: false,
    };
    assert_eq!(settings(spec), Ok(expected));
}

#[test]
fn the_steered_strategies_arrive() {
    let strategy = |selection| {
        settings(&format!("selection: {{{selection}}}"))
            .unwrap()
            .selection
            .strategy
    };
    assert_eq!(
        strategy("strategy: Fuzzy"),
        routing::Strategy::Fuzzy(routing::Fuzzy::default())
    );
    let fuzzy = routing::Fuzzy {
        far_rtt: Duration::from_secs(1),
        queue_limit: 9,
        rules: None,
    };
    assert_eq!(
        strategy("strategy: Fuzzy, fuzzy: {farRtt: 1s, queueLimit: 9}"),
        routing::Strategy::Fuzzy(fuzzy)
    );
    let lyapunov = |v| {
        routing::Strategy::Lyapunov(routing::Lyapunov {
            capacity: 5,
            v,
            ..Default::default()
        })
    };
    assert_eq!(
        strategy("strategy: Lyapunov, lyapunov: {capacity: 5}"),
        lyapunov(0.55)
    );
    assert_eq!(
        strategy("strategy: Lyapunov, lyapunov: {capacity: 5, preset: Delay}"),
        lyapunov(0.15)
    );
    assert_eq!(
        strategy("strategy: Lyapunov, lyapunov: {capacity: 5, v: 2}"),
        lyapunov(2.0)
    );
    let error = settings("selection: {strategy: Fuzzy, fuzzy: {rules: nonsense}}").unwrap_err();
    assert_eq!(error.field, "spec.selection.fuzzy.rules");
}

/// e2e/ applies the same list to an API server.
#[test]
fn a_wrong_manifest_is_refused_with_the_field_named() {
    for line in include_str!("wrong-specs.txt")
        .lines()
        .filter(|line| !line.starts_with('#'))
    {
        let [kind, field, spec] = line.splitn(3, " | ").collect::<Vec<_>>()[..] else {
            panic!("{line}");
        };
        let error = match kind {
            "ContentPool" => settings(spec).err(),
            _ => member(spec).err(),
        };
        assert_eq!(
            error.map(|error| error.field).as_deref(),
            Some(field),
            "{spec}"
        );
    }
}

#[test]
fn a_misspelt_field_is_shown_beside_the_known_ones() {
    let error = settings("handoff: {duraton: 1s}").unwrap_err().to_string();
    assert_eq!(
        error,
        "spec.handoff.duraton: unknown field, expected one of duration"
    );
}

#[test]
fn a_cache_server_becomes_a_member() {
    let given = member("pool: p, address: 'Cache.test:80', weight: 7, zone: z, drain: true");
    let plain = MemberSpec::new("a", "cache.test:80".parse().unwrap());
    let expected = MemberSpec {
        weight: 7,
        zone: Some("z".into()),
        drain: true,
        ..plain.clone()
    };
    assert_eq!(given, Ok(expected));
    assert_eq!(member("pool: p, address: 'cache.test:80'"), Ok(plain));
}

#[test]
fn a_table_in_mid_handoff_survives_storage() {
    let pool = parse::<ContentPool>(manifest("ContentPool", "hot: {mode: Disabled}")).unwrap();
    let settings = pool.spec.settings().unwrap();
    let spec = |n: u8| MemberSpec::new(format!("m{n}"), format!("10.0.0.{n}:80").parse().unwrap());
    let first = [spec(1), spec(2), spec(3), spec(4)];
    let before = Control::default().reconcile(&Plan::default(), &first, &settings, 0);
    let down = MemberSpec {
        ready: false,
        ..spec(2)
    };
    let members = [
        spec(1),
        down,
        MemberSpec {
            drain: true,
            ..spec(3)
        },
        spec(5),
    ];
    let plan = before.plan.next(&members, &settings, Headroom::Wait, 1000);
    assert!(plan.is_moving());

    let json = serde_json::to_string(&StoredTable::new(
        &pool.spec,
        &plan,
        &members,
        &before.steering,
    ));
    let stored: StoredTable = serde_json::from_str(&json.unwrap()).unwrap();
    assert_eq!(stored.plan().unwrap(), plan);
    assert_eq!(stored.spec().unwrap(), pool.spec);
    let direct = TableSpec::assemble(pool.pool_name(), &plan, &members, settings, before.steering);
    assert_eq!(*stored.table(pool.pool_name()).unwrap().spec(), direct);

    let damaged = StoredTable {
        steering: Some("{\"purges\": 7}".into()),
        ..stored
    };
    let error = damaged.read_annex().unwrap_err().to_string();
    assert!(error.contains("status.table.steering"), "{error}");
    let down = &members[1].name;
    let held = damaged
        .annex()
        .records
        .purges
        .without_journal(members.iter())
        .held;
    assert!(held.keys().eq([down]), "{held:?}");
}

#[test]
fn the_pools_annotation_in_every_form() {
    let read = |text| {
        let pools = parse_pools(text, "shop")?.into_iter();
        Ok::<_, String>(
            pools
                .map(|p| format!("{}={}", p.pool, p.port))
                .collect::<Vec<_>>()
                .join(" "),
        )
    };
    assert_eq!(read("assets").unwrap(), "shop/assets=15080");
    assert_eq!(
        read(" a = 2000,\r\n media/b,").unwrap(),
        "shop/a=2000 media/b=15081"
    );
    for (text, why) in [
        ("", "no pool"),
        ("a=80", "1024"),
        ("a,shop/a", "twice"),
        ("A b", "lower-case"),
    ] {
        assert!(read(text).unwrap_err().contains(why), "{text}");
    }
}

#[test]
fn fill_takes_no_field_that_could_be_thought_to_turn_it_off() {
    let read = |fill| {
        let manifest = serde_json::json!({"metadata": {"name": "a"}, "spec": {"fill": fill}});
        hitlane_crds::parse::<hitlane_crds::ContentPool>(manifest)
            .map_err(|error| error.to_string())
    };
    let pool = read(serde_json::json!({})).unwrap();
    assert!(pool.spec.settings().unwrap().fill.is_some());
    let error = read(serde_json::json!({"enabled": false})).unwrap_err();
    assert!(
        error.starts_with("spec.fill.enabled: unknown field"),
        "{error}"
    );
}
