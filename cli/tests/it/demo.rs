//! `hitlane demo`.

use crate::{hitlane, stdout};

fn figures(line: &str) -> Vec<f64> {
    let figure = |word: &str| word.replace(['%', ','], "").parse().ok();
    line.split_whitespace().filter_map(figure).collect()
}

fn row(text: &str, title: &str) -> Vec<f64> {
    figures(text.lines().find(|line| line.contains(title)).unwrap())
}

#[test]
fn it_fails_no_request_fits_a_terminal_and_draws_its_run() {
    let folder = tempfile::tempdir().unwrap();
    let args = "demo --rate 100 --handoff 5s --svg run.svg".split(' ');
    let text = stdout(hitlane(&[]).args(args).current_dir(&folder));
    assert_eq!(row(&text, "Failed requests"), [0.0; 5]);
    assert!(text.contains("replace numbers 10 to 12"));
    assert!(text.contains("done") && text.lines().all(|line| line.chars().count() <= 80));
    let plot = std::fs::read_to_string(folder.path().join("run.svg")).unwrap();
    assert!(plot.contains("Plain hashing"));
}

#[test]
#[ignore = "run by e2e/run timed"]
fn timed_hitlane_beats_round_robin_and_dips_less_than_hashing() {
    let text = stdout(&mut hitlane(&["demo", "--rate", "500", "--handoff", "10s"]));
    println!("{text}");

    let [turns, ring, slow_start, hitlane, with_fill] = row(&text, "  before")[..] else {
        panic!()
    };
    assert!(hitlane > turns + 20.0 && (hitlane - ring).abs() < 5.0);
    assert!((with_fill - hitlane).abs() < 5.0 && (slow_start - ring).abs() < 1.0);
    let [_, ring, slow_start, _, with_fill] = row(&text, "Origin fetches")[..] else {
        panic!()
    };
    assert!(with_fill < ring && ring < slow_start);
    let [_, ring, _, _, with_fill] = row(&text, "  fetches")[..] else {
        panic!()
    };
    assert!(with_fill < 0.8 * ring);
    let first_second = text
        .lines()
        .skip_while(|line| !line.contains("8 become 12"))
        .nth(1)
        .unwrap();
    let [_, ring, _, hitlane, with_fill, ..] = figures(first_second)[..] else {
        panic!()
    };
    assert!(hitlane < ring - 3.0 && with_fill < ring - 3.0);
}
