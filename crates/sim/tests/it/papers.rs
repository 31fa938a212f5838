//! The experiments bear the papers out, at their quick size.

use hitlane_sim::experiments::{ALL, Run};

/// Runs an experiment, and returns a way to look its figures up.
fn figures(experiment: &str) -> impl Fn(&str) -> f64 + use<> {
    let experiment = ALL.iter().find(|known| known.name == experiment).unwrap();
    let findings = experiment
        .run(&Run {
            seed: 1,
            quick: true,
            progress: &|_| (),
        })
        .unwrap();
    println!("{:#?}", findings.figures);
    move |name| {
        findings
            .figures
            .iter()
            .find(|figure| figure.name == name)
            .expect(name)
            .value
    }
}

#[test]
fn a_handoff_avoids_most_of_the_dip_of_a_scale_out() {
    let figure = figures("scale-out");
    let dip = |name: &str| {
        figure(&format!("{name}: hit ratio before"))
            - figure(&format!("{name}: lowest hit ratio after"))
    };
    let at_once = dip("hashing, switched at once");
    assert!(dip("Hitlane") < at_once / 6.0 && at_once > 0.1);
    assert!(figure("Hitlane: highest origin load") < 0.275);
}

#[test]
fn go_with_the_winner_needs_two_choices_and_a_long_enough_window() {
    let figure = figures("go-with-the-winner");
    assert_eq!(figure("Failures with window 4"), 1.0);
    assert!((10.0..=16.0).contains(&figure("Smallest window that never fails")));
    assert_eq!(figure("Runs that reach full hits with spread 1"), 0.0);
    assert!(figure("Mean spread that brings the 5th percentile to 100%") <= 1.7);
    assert!(figure("Mean spread that brings the 1st percentile to 100%") <= 1.9);
    let time = |setting: &str| figure(&format!("Time to converge, {setting}"));
    assert!(time("spread 3") < time("spread 2") && time("spread 2") < time("spread 6"));
    assert!(time("Zipf 1.5") < time("Zipf 0") && time("40 to a server") < time("1 to a server"));
}

#[test]
fn max_bit_rate_feeds_every_stream_in_a_few_rounds() {
    let figure = figures("max-bit-rate");
    assert_eq!(figure("Spread 2, n = 10000: starved streams"), 0.0);
    assert!(figure("Spread 2, n = 10000: rounds") < 8.0);
    // A stream starves if two or more others share its server: 1 - 2/e.
    assert!((figure("Spread 1, n = 10000: starved streams") - 0.264).abs() < 0.02);
}

#[test]
fn spoca_cuts_misses_and_a_newcomer_takes_two_ninths() {
    let figure = figures("spoca");
    assert!(figure("32 servers: times fewer misses") >= 5.0);
    for server in ["1 (100)", "2 (100)", "3 (100)", "4 (200)", "5 (200)"] {
        assert!(
            (figure(&format!("The newcomer takes from server {server}")) - 2.0 / 9.0).abs() < 0.01
        );
    }
    assert_eq!(figure("Videos that move between old servers"), 0.0);
    for what in ["memory hits", "peak over mean load"] {
        assert!(
            figure(&format!("Window of 5 s: {what}"))
                > figure(&format!("Window of 1200 s: {what}"))
        );
    }
}

#[test]
fn zebra_lies_between_the_other_modes() {
    let figure = figures("zebra");
    let by_mode = |what: &str| {
        ["Disabled", "Popular", "Always"].map(|mode| figure(&format!("{mode}: {what}")))
    };
    assert!(by_mode("cross-zone bytes").is_sorted_by(|a, b| *a > b + 0.1));
    assert!(by_mode("origin bytes").is_sorted_by(|a, b| a + 0.03 < *b));
    assert_eq!(
        figure("Requests unanswered after a zone loses its caches"),
        0.0
    );
}

#[test]
fn fuzzy_selection_blocks_and_waits_least() {
    let figure = figures("fuzzy");
    for what in ["Blocking", "Blocking, uneven demand", "Latency"] {
        let of = |scheme: &str| figure(&format!("{what}: {scheme}"));
        assert!(
            ["static", "in-zone", "random"]
                .into_iter()
                .all(|other| of("fuzzy") < of(other)),
            "{what}"
        );
    }
    assert!(figure("Blocking, 2 s probes: fuzzy") < figure("Blocking, 2 s probes: static"));
}

#[test]
fn lyapunov_routing_is_stable_and_v_raises_hit_ratio_and_delay() {
    let figure = figures("lyapunov");
    assert!(figure("Crowd, Lyapunov: busiest member after 10 s") <= 1.0);
    assert!(figure("Crowd, Lyapunov: mean delay after 10 s") < 0.1);
    assert!(figure("Crowd, nearest zone: mean delay after 10 s") > 10.0);
    for what in ["hit ratio", "mean delay"] {
        assert!(
            [0.15, 0.55, 1.0]
                .map(|v| figure(&format!("V = {v}: {what}")))
                .is_sorted_by(|a, b| a < b),
            "{what}"
        );
    }
}

#[test]
fn autoscaling_follows_a_peak_and_not_a_crawl() {
    let figure = figures("autoscale");
    assert_eq!(figure("autoscale: most members in the crawl"), 4.0);
    assert!(figure("by request rate: most members in the crawl") >= 7.0);
    assert!((9.0..=11.0).contains(&figure("autoscale: most members at the peak")));
    assert!(
        figure("autoscale: changes of size") <= 16.0 && figure("autoscale: member-hours") < 130.0
    );
}
