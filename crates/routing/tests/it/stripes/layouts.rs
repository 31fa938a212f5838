//! What hits and misses show of how a cache stores stripes.

use hitlane_routing::stripes::{Evidence, SliceMismatch, Watch};
use hitlane_routing::{CacheStatus, Settings, TrafficReport};
use hitlane_testkit::*;
use http::HeaderMap;

use super::{SIZE, request, settings};

fn operator(count: usize) -> Operator {
    let mut operator = Operator::default();
    operator.settings.stripes = Some(settings());
    operator.round(&members(count), 0);
    operator
}

/// What a pool's one member is found to be, after downloads that each have a sidecar and read `ahead`.
/// A download has a letter for each stripe: a hit, a miss, or a dot for another member's.
fn found(downloads: &[&str], ahead: u64) -> Option<SliceMismatch> {
    let mut operator = operator(1);
    let headers = HeaderMap::new();
    for (client, download) in downloads.iter().enumerate() {
        let mut router = new_router(1, Settings::default());
        let mut watch = Watch::default();
        let member = router.decide(&request(&headers), 0).unwrap().member;
        for (index, letter) in (0u64..).zip(download.chars()) {
            let cache_status = match letter {
                'h' => CacheStatus::Hit,
                'm' => CacheStatus::Miss,
                _ => continue,
            };
            let follows = index.saturating_sub(ahead);
            if let Some(observation) =
                watch.note(member, index, follows, cache_status, &headers, SIZE)
            {
                router.stripes.note_observation(member, observation);
            }
        }
        let report = router.take_report(0);
        operator.hear(&client.to_string(), &report, 0);
    }
    operator
        .control
        .slice_mismatches(11_000)
        .unwrap()
        .remove("m0")
}

#[test]
fn requests_that_overtake_each_other_do_not_clear_larger_slices() {
    let larger = Some(SliceMismatch::Slices(None));
    assert_eq!(found(&["mh..mh..mh"], 2), larger);
    assert_eq!(found(&["hm..mh..mh..mh..mh"], 2), larger);
    assert_eq!(found(&["mh..mh..mh..mh..hm"], 2), larger);
}

#[test]
fn readers_that_share_the_misses_of_neighbours_convict_no_member() {
    let one = "mh..mh..mh..mh";
    let other = "hm..hm..hm..hm";
    assert_eq!(found(&[one, other], 2), None);
    assert_eq!(found(&[other, one], 2), None);
    assert_eq!(found(&["mm", one], 2), None);
}

#[test]
fn a_crowd_that_reads_far_ahead_convicts_no_member() {
    let file = ["m..h..m..h..m..h..m..h", "h..m..h..m..h..m..h..m"];
    assert_eq!(found(&[file; 3].concat(), 16), None);
    let whole = "m..h..h..h..h..h..h..h";
    assert_eq!(found(&[whole; 3], 16), Some(SliceMismatch::WholeObjects));
}

#[test]
fn hits_convict_a_member_only_if_no_reader_has_had_a_miss() {
    let mut operator = operator(3);
    assert_eq!(operator.control.slice_mismatches(0), None);
    for (client, member, far, size) in [
        ("a", "m0", (0, 9), None),
        ("a", "m1", (0, 9), None),
        ("b", "m1", (1, 0), None),
        ("a", "m2", (0, 0), Some(SIZE)),
        ("a", "stranger", (0, 9), None),
    ] {
        let evidence = Evidence {
            member: member.into(),
            far,
            size,
            ..Evidence::default()
        };
        let report = TrafficReport {
            stripes: vec![evidence],
            ..TrafficReport::default()
        };
        operator.hear(client, &report, 0);
    }
    assert_eq!(operator.control.slice_mismatches(1000), Some([].into()));
    assert_eq!(
        operator.control.slice_mismatches(11_000),
        Some([("m0".into(), SliceMismatch::WholeObjects)].into())
    );
}
