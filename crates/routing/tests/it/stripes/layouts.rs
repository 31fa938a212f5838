//! What hits and misses show of how a cache stores stripes.

use hitlane_routing::{
    CacheStatus, Control, Plan, Settings, TrafficReport,
    stripes::{Evidence, SliceMismatch, Watch},
};
use hitlane_testkit::*;
use http::HeaderMap;

use super::{SIZE, request, router, settings};

fn control(count: usize) -> Control {
    let settings = Settings {
        stripes: Some(settings()),
        ..Settings::default()
    };
    let mut control = Control::default();
    control.reconcile(&Plan::default(), &members(count), &settings, 0);
    control
}

/// What a pool's one member is found to be, after downloads that each have a sidecar and read `ahead`.
/// A download has a letter for each stripe: a hit, a miss, or a dot for another member's.
fn found(downloads: &[&str], ahead: u64) -> Option<SliceMismatch> {
    let mut control = control(1);
    let headers = HeaderMap::new();
    for (client, download) in downloads.iter().enumerate() {
        let mut router = router(1);
        let mut watch = Watch::default();
        let member = router.decide(&request(&headers), 0).unwrap().member;
        for (index, letter) in (0u64..).zip(download.chars()) {
            let cache_status = match letter {
                'h' => CacheStatus::Hit,
                'm' => CacheStatus::Miss,
                _ => continue,
            };
            let place = (index, index.saturating_sub(ahead));
            if let Some(observation) = watch.note(member, place, (cache_status, &headers), SIZE) {
                router.stripes.note_observation(member, observation);
            }
        }
        let report = router.take_report(0);
        control
            .record_traffic(&client.to_string(), &report, 0)
            .unwrap();
    }
    control.misfits(11_000).unwrap().remove("m0")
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
    let mut control = control(3);
    assert_eq!(control.misfits(0), None);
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
        control.record_traffic(client, &report, 0).unwrap();
    }
    assert_eq!(control.misfits(1000), Some([].into()));
    assert_eq!(
        control.misfits(11_000),
        Some([("m0".into(), SliceMismatch::WholeObjects)].into())
    );
}
