//! `hitlane plan`, `train` and `simulate`.

use std::fs;

use serde_json::Value;

use crate::{failure, hitlane, stdout};

fn run(line: &str) -> String {
    stdout(&mut hitlane(&line.split(' ').collect::<Vec<_>>()))
}

fn json(line: &str) -> Value {
    serde_json::from_str(&run(line)).unwrap()
}

#[test]
fn plan_gives_the_papers_queue_limit_and_blocking() {
    let paper = "plan --service-time 200ms --tolerance 5s --drop-rate 0.05";
    assert_eq!(json(&format!("{paper} --json"))["queueLimit"], 18);
    assert!(run(paper).starts_with("Queue limit: 18 "));

    let sized = json(&format!("{paper} --rate 54 --servers 12 --json"));
    let twelve = &sized["byServers"][0];
    assert_eq!(twelve["servers"], 12);
    assert!(
        (twelve["blocking"].as_f64().unwrap() - 0.01735).abs() < 1e-5,
        "{twelve}"
    );
    let cost = |outcome: &Value| outcome["cost"].as_f64().unwrap();
    assert!(
        sized["byServers"]
            .as_array()
            .unwrap()
            .iter()
            .all(|other| cost(other) >= cost(&sized["cheapest"]))
    );
}

#[test]
fn mistakes_are_named() {
    for (line, message) in [
        ("plan --service-time 0s --tolerance 5s", "service time"),
        ("plan --service-time 200 --tolerance 5s", "unit"),
        (
            "plan --service-time 2s --tolerance 1s",
            "tolerance is too short",
        ),
        (
            "plan --service-time 1ms --tolerance 5s --drop-rate 5",
            "0.05 for 5%",
        ),
        (
            "plan --service-time 1ms --tolerance 5s --rate NaN",
            "request rate",
        ),
        (
            "plan --service-time 1ms --tolerance 5s --servers 3",
            "--rate",
        ),
        ("train --queue-limit 0", "queue limit"),
        (
            "train --requests 100 --output no/such/folder.json",
            "cannot write no/such",
        ),
        ("simulate zebr", "zebra"),
        ("simulate all --svg -", "give --svg a path"),
    ] {
        let said = failure(&mut hitlane(&line.split(' ').collect::<Vec<_>>()));
        assert!(said.contains(message), "{line}: {said}");
    }
}

#[test]
fn train_makes_the_shipped_rule_base_and_a_pool_takes_another() {
    assert_eq!(
        run("train"),
        include_str!("../../../crates/routing/src/fuzzy/default.json")
    );

    let own = run("train --requests 200 --seed 2");
    assert_ne!(own, run("train --requests 200 --seed 3"));
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("pool.json");
    let check = |rules: &str| {
        let pool = serde_json::json!({
            "apiVersion": "hitlane.dev/v1alpha1", "kind": "ContentPool", "metadata": {"name": "own"},
            "spec": {"selection": {"strategy": "Fuzzy", "fuzzy": {"rules": rules}}},
        });
        fs::write(&file, pool.to_string()).unwrap();
        hitlane(&["local", "--check", "-f", file.to_str().unwrap()])
    };
    stdout(&mut check(&own));
    let said = failure(&mut check(&own.replace("\"version\": 1", "\"version\": 9")));
    assert!(
        said.contains("spec.selection.fuzzy.rules") && said.contains("version 9"),
        "{said}"
    );
}

#[test]
fn simulate_prints_a_table_json_or_a_plot_and_repeats_itself() {
    let line = "simulate max-bit-rate --quick";
    assert!(run(line).contains("starved streams"));
    assert!(run(&format!("{line} --svg -")).starts_with("<svg"));
    let [first, again, other] = [1, 1, 2].map(|seed| json(&format!("{line} --json --seed {seed}")));
    assert_eq!(first, again);
    assert_ne!(first["charts"], other["charts"]);
}
