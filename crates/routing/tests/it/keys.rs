//! What counts as one content.

use hitlane_routing::key::KeyRule;
use hitlane_routing::settings::{Group, KeySettings, Query};
use http::HeaderMap;
use proptest::prelude::*;

use crate::*;

/// The key of `HOST/PATH`, and its description. A space starts the value of `X-Model`.
fn key_of(settings: &KeySettings, request: &str) -> (Key, String) {
    let (url, model) = request.split_once(' ').unwrap_or((request, ""));
    let (host, target) = url.split_at(url.find('/').unwrap());
    let headers = headers(&[("x-model", model)][..model.len().min(1)]);
    let rule = KeyRule::new(settings).unwrap();
    (
        rule.key(host.as_bytes(), target, &headers),
        rule.describe(host.as_bytes(), target, &headers),
    )
}

/// Requests of one group are one content, and different groups are different ones.
fn assert_groups(settings: KeySettings, groups: &[&[&str]]) {
    let all: Vec<_> = groups
        .iter()
        .enumerate()
        .flat_map(|(group, requests)| requests.iter().map(move |request| (group, *request)))
        .collect();
    for ((group_a, a), (group_b, b)) in all.iter().flat_map(|a| all.iter().map(move |b| (a, b))) {
        let (key_a, text_a) = key_of(&settings, a);
        let (key_b, text_b) = key_of(&settings, b);
        assert_eq!(
            (key_a.content == key_b.content, text_a == text_b),
            (group_a == group_b, group_a == group_b),
            "{a} and {b}"
        );
    }
}

fn grouped(group: Group) -> KeySettings {
    KeySettings {
        group: Some(group),
        ..KeySettings::default()
    }
}

#[test]
fn by_default_a_content_is_a_host_a_path_and_a_query() {
    let groups: &[&[&str]] = &[
        &["h/a", "H:8080/a", "h/a?"],
        &["g/a"],
        &["h/A"],
        &["h/a?x=1"],
        &["h/ax=1"],
        &["[::1]/a", "[::1]:80/a"],
        &["[::2]/a"],
    ];
    assert_groups(KeySettings::default(), groups);
    assert_groups(
        KeySettings {
            ignore_host: true,
            ..KeySettings::default()
        },
        &[&["h/a", "g/a"], &["h/b"]],
    );
}

#[test]
fn query_parameters_are_ignored_or_kept_by_name() {
    let with = |query| KeySettings {
        query,
        ..KeySettings::default()
    };
    let ignoring = with(Query::Ignore(vec!["sig".into(), "utm_*".into()]));
    assert_eq!(
        key_of(&ignoring, "h/a?v=1&sig=9").0.content,
        key_of(&KeySettings::default(), "h/a?v=1").0.content
    );
    assert_groups(
        ignoring,
        &[
            &["h/a", "h/a?sig", "h/a?utm_id=1&sig=2"],
            &["h/a?sign=1"],
            &["h/a?v=sig"],
        ],
    );
    assert_groups(
        with(Query::Keep(vec!["v".into()])),
        &[
            &["h/a", "h/a?x=1"],
            &["h/a?v=1", "h/a?x=2&v=1"],
            &["h/a?v=2"],
        ],
    );
}

#[test]
fn groups_fall_back_to_the_url() {
    assert_groups(
        grouped(Group::PathSegments(2)),
        &[
            &["h/v/1/a.ts", "h/v/1/b/c?x", "h/v/1"],
            &["h/v/2/a.ts"],
            &["g/v/1/a.ts"],
            &["h/v?x=/y/z"],
            &["h/v"],
        ],
    );
    assert_groups(
        grouped(Group::Regex(r"/t(\d+)-".into())),
        &[
            &["h/t1-a", "h/x/t1-b"],
            &["h/t2-a"],
            &["h/other"],
            &["h/other?x"],
        ],
    );
    assert_groups(
        grouped(Group::Header("X-Model".into())),
        &[&["h/a big", "g/b big"], &["h/a small"], &["h/a"], &["h/b"]],
    );
    assert_groups(
        grouped(Group::HostLabel),
        &[&["t1.a/x", "T1.b:80/y"], &["t2.a/x"]],
    );
    assert_eq!(
        key_of(&grouped(Group::HostLabel), "t1.pool/x").0.content,
        Key::of_label(b"T1").content
    );
    let [a, b] = ["h/v/1/a.ts", "h/v/1/b.ts"]
        .map(|request| key_of(&grouped(Group::PathSegments(2)), request).0);
    assert_ne!(a.object, b.object);
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn an_ignored_parameter_never_changes_a_key(host: Vec<u8>, path in "[^?]{0,30}", query in "[a-c=&?é]{0,12}", segments in 1..4u8, group in 0..4usize) {
        let group = [None, Some(Group::PathSegments(segments)), Some(Group::Regex("(.)/".into())), Some(Group::HostLabel)][group].clone();
        let rule = KeyRule::new(&KeySettings { query: Query::Ignore(vec!["sig".into()]), group, ignore_host: false }).unwrap();
        let read = |target: String| (rule.key(&host, &target, &HeaderMap::new()).content, rule.describe(&host, &target, &HeaderMap::new()));
        prop_assert_eq!(read(format!("{path}?{query}")), read(format!("{path}?sig=1&{query}&sig")));
    }
}
