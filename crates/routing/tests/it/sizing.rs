//! What sizing may take, and whom it blames. The curve is tested in the simulator.

use hitlane_routing::sizing::{Cause, Fetch, MAX_SAMPLES, Sample, Sampled, Top};
use hitlane_routing::{CacheStatus, Control, RequestKind, Response, Router, TrafficReport};

use super::*;

fn sample(number: u32) -> Sample {
    Sample {
        id: key(number).content,
        time: 0,
        bytes: u64::MAX,
        cache_status: CacheStatus::Miss,
        lifetime: Some(number),
        class: number as u8,
        is_nginx: true,
    }
}

/// A miss of a public response with this body.
fn miss(router: &mut Router, target: &str, body: &str, now: u64) -> Cause {
    let (asked, answered) = (headers(&[]), headers(&[("cache-control", "max-age=86400")]));
    let body = body.repeat(100);
    let response = Response {
        latency: Default::default(),
        body: Some(body.as_bytes()),
        ..response(&answered, CacheStatus::Miss)
    };
    let fetch = Fetch {
        host: b"shop",
        target,
        asked: &asked,
        kind: RequestKind::Copyable,
        response: &response,
        start: body.as_bytes(),
    };
    router.detective.explain(&fetch, now)
}

#[test]
fn a_flood_of_samples_takes_the_operator_under_20_mb() {
    let (members, settings) = (members(4), Settings::default());
    let plan = settle(&Plan::default(), &members);
    let flood = allocation_counter::measure(|| {
        let mut control = Control::default();
        let mut numbers = 0..;
        for second in 0..40 {
            for client in 0..20 {
                let samples = numbers.by_ref().take(MAX_SAMPLES).map(sample).collect();
                let report = TrafficReport {
                    sampled: Some(Sampled {
                        samples,
                        ..Sampled::default()
                    }),
                    ..traffic([("m0", counts(0, 4096))])
                };
                control
                    .record_traffic(&client.to_string(), &report, second * 1000)
                    .unwrap();
            }
            let level = control
                .reconcile(&plan, &members, &settings, second * 1000)
                .steering
                .sample_level;
            assert!(second < 10 || (5..=6).contains(&level), "{level}");
        }
    });
    println!("{flood:?}");
    assert!((10_000_000..20_000_000).contains(&flood.bytes_max));
}

#[test]
fn a_flood_of_misses_takes_a_client_under_1_mb_even_while_top_watches() {
    let mut router = new_router(4, Settings::default());
    let flood = allocation_counter::measure(|| {
        let mut top = Top::default();
        for number in 0..20_000 {
            let target = format!("/{}/{}?p{number}=1", number / 2, "x".repeat(300));
            top.note(b"shop", &target, miss(&mut router, &target, "abc", 0));
            router.samples.push(sample(number), 0);
        }
    });
    println!("{flood:?}");
    assert!(flood.bytes_max < 1_000_000);
}

#[test]
fn a_parameter_that_has_changed_the_content_is_not_blamed() {
    let mut router = new_router(1, Settings::default());
    let causes = ["shoes", "none", "none", "none"].into_iter().zip(0..);
    let causes = causes.map(|(body, n)| miss(&mut router, &format!("/search?q={n}"), body, n));
    assert_eq!(Vec::from_iter(causes), [Cause::Absent; 4]);
}

#[test]
fn a_signature_and_a_body_that_is_equal_by_chance_are_not_blamed() {
    for (name, body, cause) in [
        ("Signature", "abc", Cause::Absent),
        ("user", "[]", Cause::Absent),
        ("ref", "abc", Cause::Parameter),
    ] {
        let mut router = new_router(1, Settings::default());
        let causes = [1, 2].map(|n| miss(&mut router, &format!("/a?{name}={n}"), body, 100 * n));
        assert_eq!(causes, [Cause::Absent, cause], "{name}");
    }
}

#[test]
fn a_tracker_is_not_blamed_for_what_an_eviction_explains() {
    let mut router = new_router(1, Settings::default());
    let mut round = |query: &str, now: u64| {
        let causes = (0..200).map(|n| miss(&mut router, &format!("/{n}{query}"), "abc", now));
        causes.filter(|&it| it == Cause::Parameter).count()
    };
    // A cache that strips it, and has a shorter lifetime than the origin says.
    assert_eq!([round("?utm_id=7", 0), round("?utm_id=8", 5000)], [0; 2]);
    assert_eq!(round("?utm_id=9", 5100), 200);
    assert_eq!(round("?utm_id=7", 60_000), 0);
    assert_eq!(
        [round("?utm_id=1", 200_000), round("?utm_id=2", 205_000)],
        [0, 200]
    );
}

#[test]
fn top_keeps_the_costly_and_no_value() {
    let mut top = Top::default();
    for number in 0..5000 {
        top.note(b"Shop:80", &format!("/tail/{number}"), Cause::Absent);
        top.note(
            b"shop",
            &format!("/a;id={number}?t={number}&{number}&%{number}=1&YQ{number}=="),
            Cause::Cookie,
        );
    }
    assert_eq!(top.urls["shop/a?t=*&*&*&*"], [(Cause::Cookie, 5000)].into());
    assert_eq!(top.prefixes["shop/tail/"], [(Cause::Absent, 5000)].into());
}
