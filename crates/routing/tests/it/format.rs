//! Owners and stored plans are formats: releases run side by side, and must agree on them.
//! A failure here means that keys would move on an upgrade. Do not record new values.

use hitlane_routing::{Key, Plan, key::KeyRule, settings::KeySettings};

use crate::*;

#[test]
fn keys_are_as_recorded() {
    let rule = KeyRule::new(&KeySettings::default()).unwrap();
    let content = |host: &str, target: &str| {
        rule.key(host.as_bytes(), target, &Default::default())
            .content
    };
    let keys = [
        content("example.com", "/"),
        content("example.com", "/a/b.png?w=1&h=2"),
        Key::of_label(b"title-42").content,
    ];
    assert_eq!(
        keys,
        [
            15903890148425871173,
            14137855631203243463,
            4373659204980544869
        ]
    );
}

#[test]
fn candidates_are_as_recorded() {
    let first_three = |specs: &[MemberSpec], plan: &Plan| {
        let table = table(plan, specs);
        let names = |number| {
            table
                .candidates(key(number).content)
                .take(3)
                .map(|member| member.name.as_str())
                .collect::<String>()
        };
        (0..5).map(names).collect::<Vec<_>>().join(" ")
    };
    let few = members(5);
    let many = members(1000);
    let sparse = [
        member(0, 1_000_000),
        member(1, 1),
        member(2, 2),
        member(3, 3),
    ];
    let found = [
        first_three(&few, &settle(&Plan::default(), &few)),
        first_three(&many, &settle(&Plan::default(), &many)),
        first_three(
            &sparse[1..],
            &settle(&settle(&Plan::default(), &sparse), &sparse[1..]),
        ),
    ];
    assert_eq!(
        found,
        [
            "m1m2m3 m1m0m4 m2m1m4 m2m4m1 m2m3m1",
            "m42m371m463 m32m439m504 m735m152m537 m545m26m320 m103m856m377",
            "m3m1m2 m3m1m2 m3m2m1 m2m3m1 m2m3m1"
        ]
    );
}

#[test]
fn a_stored_plan_in_mid_handoff_opens_whole() {
    let stored = r#"{"step":7,"members":[
        {"name":"m0","reserved":"0-85000","serving":"0-85000","next":"0-85000","pace":null,
         "tuned":{"percent":85,"missesPercent":140},"absentSince":null,"replaceable":false},
        {"name":"m1","reserved":"100000-200000","serving":"100000-150000","next":"100000-175000",
         "pace":{"goal":100000,"stepsDone":2,"stepsLeft":2,"stepEnds":5000,"deadline":9000},
         "tuned":null,"absentSince":null,"replaceable":false},
        {"name":"m2","reserved":"200000-300000","serving":"","next":"","pace":null,
         "tuned":null,"absentSince":10,"replaceable":true}]}"#;
    let plan: Plan = serde_json::from_str(stored).unwrap();
    let mut recorded: serde_json::Value = serde_json::from_str(stored).unwrap();
    // A step's cells now follow from `pace`.
    for member in recorded["members"].as_array_mut().unwrap() {
        member.as_object_mut().unwrap().remove("next");
    }
    assert_eq!(serde_json::to_value(&plan).unwrap(), recorded);
    assert_eq!(
        plan.next(&members(2), &Settings::default(), Headroom::Wait, 1000),
        plan
    );
}

#[test]
fn a_recorded_rule_base_opens_whole_and_decides_as_it_did() {
    let text = include_str!("../fixtures/rules-0.1.json");
    let rules: hitlane_routing::fuzzy::RuleBase = text.parse().unwrap();
    assert_eq!(rules.to_string().trim(), text.trim());
    let likelihoods = [(0.0, 0.0), (0.1, 0.9), (0.5, 0.5), (0.9, 0.2)]
        .map(|(rtt, load)| format!("{:.6}", rules.likelihood(Some(rtt), Some(load))));
    assert_eq!(
        likelihoods,
        ["0.735801", "0.006791", "0.065826", "0.008474"]
    );
}
