//! How a member's fault is told from its origin's.

use std::time::Duration;

use hitlane_routing::CacheStatus;
use hitlane_routing::health::{Cause, Health, Next, Overdue, Party, Probed};
use hitlane_routing::settings::Timeouts;
use http::StatusCode;
use rand::{RngExt, SeedableRng, rngs::StdRng};

const QUICK: Probed = Probed::Served(Duration::from_millis(5));

fn probe_comparatively(mut probe: impl FnMut(Party) -> Probed) -> Option<Cause> {
    let mut comparison = Health::default()
        .begin_comparison(&Timeouts::default(), 0)
        .unwrap();
    loop {
        match comparison.next() {
            Next::Probe(party, _) => comparison.record(probe(party)),
            Next::Done(finding) => return finding,
        }
    }
}

#[test]
fn a_member_is_at_fault_only_where_another_is_not() {
    let slow = Probed::Served(Duration::from_secs(3));
    for (suspect, reference, finding) in [
        (QUICK, QUICK, None),
        (Probed::Failed, Probed::Failed, None),
        (Probed::Unanswered, Probed::Unanswered, None),
        (Probed::Unanswered, Probed::Failed, None),
        (Probed::Failed, QUICK, Some(Cause::Failing)),
        (Probed::Unanswered, QUICK, Some(Cause::Stuck)),
        (Probed::Unanswered, slow, Some(Cause::Lagging)),
    ] {
        let probe = |party| {
            if party == Party::Suspect {
                suspect
            } else {
                reference
            }
        };
        assert_eq!(
            probe_comparatively(probe),
            finding,
            "{suspect:?} beside {reference:?}"
        );
    }
}

#[test]
fn an_origin_that_recovers_or_fails_at_random_convicts_next_to_nobody() {
    for outage in 0..12 {
        let mut results = std::iter::repeat_n(Probed::Failed, outage);
        assert_eq!(
            probe_comparatively(|_| results.next().unwrap_or(QUICK)),
            None
        );
    }
    let mut rng = StdRng::seed_from_u64(1);
    let mut flaky = |_| {
        if rng.random_bool(0.55) {
            Probed::Failed
        } else {
            QUICK
        }
    };
    let convicted = (0..100_000)
        .filter(|_| probe_comparatively(&mut flaky).is_some())
        .count();
    assert!((100..250).contains(&convicted), "{convicted}");
}

#[test]
fn errors_call_for_a_comparative_probe_despite_hits_but_not_despite_fetches() {
    for (between, is_suspect) in [(CacheStatus::Hit, true), (CacheStatus::Miss, false)] {
        let mut health = Health::default();
        for now in 0..3 {
            health.responded(StatusCode::OK, between, now);
            health.responded(StatusCode::BAD_GATEWAY, CacheStatus::Uncacheable, now);
        }
        assert_eq!(health.keeps_failing(Some(2), 2), is_suspect);
    }
}

#[test]
fn a_member_that_holds_long_polls_is_probed_less_and_less() {
    let mut health = Health::default();
    let timeouts = Timeouts::default();
    let steps = [500, 1000, 8000].map(|now| health.overdue(0, &timeouts, now));
    assert_eq!(steps, [Overdue::Wait, Overdue::Ping, Overdue::Compare]);
    let examined = (0..3600).filter(|second| {
        let is_due = health.begin_comparison(&timeouts, second * 1000).is_some();
        is_due
            .then(|| health.end_comparison(None, second * 1000))
            .is_some()
    });
    assert_eq!(examined.count(), 21);
}
