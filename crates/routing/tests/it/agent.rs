//! What an agent decides: which URLs are outdated or purged, and who gets a leaver's objects.

use std::time::Duration;

use hitlane_routing::fill::invalidation::{CatchUp, Invalidation, Log, ObjectId, Recent};
use hitlane_routing::fill::note::Entry;
use hitlane_routing::fill::overlap::Given;
use hitlane_routing::fill::transfer::{Fullness, Progress, Receivers, Taken, is_due};
use hitlane_routing::fill::{RequestHead, Url};
use hitlane_routing::purge::{Scope, Selection, tags_of};
use hitlane_routing::settings::Purge;
use hitlane_testkit::*;
use http::StatusCode;
use proptest::prelude::*;

fn url(target: &str) -> Url {
    Url::new(b"shop.test", target.as_bytes())
}

/// `start` is a method and a target.
fn selection(start: &str, lines: &str) -> Selection {
    let head = format!("{start} HTTP/1.1\r\nHost: shop.test\r\n{lines}\r\n");
    let settings = Purge {
        paths: vec!["/purge/".into()],
        ..Purge::default()
    };
    Selection::of(&RequestHead(head.as_bytes().into()), &settings)
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn no_target_or_reference_panics(target in "[/.?%2a:#]{0,8}", reference in "[/.?%a:#@]{0,8}") {
        for url in url(&target).outdated(StatusCode::OK, &headers(&[("location", &reference)])) {
            prop_assert_eq!(&*url.host, b"shop.test");
            url.slot();
        }
    }
}

#[test]
fn a_path_is_the_same_however_it_is_spelt() {
    assert_eq!(Url::new(b"Shop.Test:8080", b"/a"), url("/a"));
    for (target, path) in [
        ("/", "/"),
        ("/a/b?c=/../d", "/a/b"),
        ("//a/./%62", "/a/b"),
        ("/a/x/../b/", "/a/b/"),
        ("/a/b/..", "/a/"),
        ("/../../a", "/a"),
    ] {
        assert_eq!(url(target).path(), path.as_bytes(), "{target}");
        assert_eq!(url(target).slot() >> 32, url(path).slot() >> 32);
    }
    assert_ne!(url("/a?1").slot(), url("/a?2").slot());
}

#[test]
fn a_write_outdates_its_url_and_what_its_response_names_on_that_site() {
    let written = url("/a/b?q");
    for (reference, other) in [
        ("/c#part", Some("/c")),
        ("c?d", Some("/a/c?d")),
        ("./c", Some("/a/c")),
        ("../../c", Some("/c")),
        ("?r", Some("/a/b?r")),
        ("https://SHOP.test:8443/c?d", Some("/c?d")),
        ("//shop.test/c", Some("/c")),
        ("/a/b?q", None),
        ("https://other.test/c", None),
        ("//other.test/c", None),
    ] {
        for name in ["location", "content-location"] {
            let outdated = |status| {
                written
                    .clone()
                    .outdated(status, &headers(&[(name, reference)]))
            };
            let expected = Vec::from_iter(other.map(url).into_iter().chain([written.clone()]));
            assert_eq!(outdated(StatusCode::SEE_OTHER), expected, "{reference}");
            assert_eq!(outdated(StatusCode::FORBIDDEN), []);
        }
    }
}

#[test]
fn a_purge_is_read_as_a_url_a_prefix_or_tags() {
    let tags = |names: &[&str]| Scope::Tags(names.iter().map(|it| it.as_bytes().into()).collect());
    let magento = "X-Magento-Tags-Pattern: ((^|,)p\\.1(,|$))|((^|,)c(,|$))\r\n";
    // With whether a cache's own rules could take it to cover another path.
    for (start, lines, scope, is_open) in [
        (
            "PURGE /a?b",
            "User-Agent: curl\r\n",
            Scope::Url(url("/a?b")),
            false,
        ),
        ("GET /purge/a", "", Scope::Url(url("/a")), false),
        ("PURGE /a", "X-Regex: yes\r\n", Scope::Url(url("/a")), true),
        ("BAN /a", "", Scope::Url(url("/a")), true),
        ("PURGE /a/*", "", Scope::Prefix(url("/a/")), true),
        ("BAN /a/.*", "", Scope::Prefix(url("/a/")), true),
        (
            "PURGE /a",
            "Surrogate-Key: x y\r\n",
            tags(&["x", "y"]),
            true,
        ),
        ("PURGE /a", magento, tags(&["p.1", "c"]), true),
        ("BAN /a", "X-Url: ^/b\r\n", Scope::Unknown, true),
    ] {
        let selection = selection(start, lines);
        assert_eq!(selection.scope, scope, "{start} {lines}");
        assert!(selection.may_cover(b"/a/b"), "{start} {lines}");
        assert_eq!(selection.may_cover(b"/b"), is_open, "{start} {lines}");
    }
    let held = tags_of(&headers(&[("cache-tag", "x, y"), ("xkey", "z")]));
    let covers = |tag| selection("PURGE /", &format!("Xkey: {tag}\r\n")).covers(b"/a", &held);
    assert_eq!(
        ["y", "z", ".*", "xy"].map(covers),
        [true, true, true, false]
    );
}

#[test]
fn a_purge_is_repeated_only_after_a_fill_that_could_have_undone_it() {
    let mut given = Given::default();
    given.note(b"/a", 1000);
    given.note(b"/b", 1050);
    for (purge, began, again) in [
        ("PURGE /a", 900, Some(1100)),
        ("PURGE /a", 1100, Some(1100)),
        ("PURGE /a", 1101, None),
        ("PURGE /c", 900, None),
        ("BAN /c", 900, Some(1150)),
    ] {
        assert_eq!(
            given.overlap(&selection(purge, ""), began),
            again,
            "{purge} {began}"
        );
    }
    // A fill that there was no room for may have been of anything.
    (0..5000).for_each(|_| given.note(b"/b", 2000));
    let repeats = [2100, 2101].map(|began| given.overlap(&selection("PURGE /c", ""), began));
    assert_eq!(repeats, [Some(2100), None]);
}

#[test]
fn a_leavers_objects_go_to_their_next_owners() {
    let mut operator = Operator::new(settings(|it| it.handoff.duration = Duration::ZERO));
    let mut specs = members(4);
    operator.round(&specs, 0);
    specs[0].drain = true;
    let table = operator.round(&specs, 1000);
    assert!(
        table
            .members()
            .iter()
            .map(is_due)
            .eq([true, false, false, false])
    );
    let receivers = Receivers::new(table.clone(), None);
    for content in (0..200).map(|number| key(number).content) {
        let entry = Entry {
            content,
            sides: Entry::HOME | Entry::LOCAL,
            ..Entry::default()
        };
        let owner = table.find(&table.owner(content).unwrap().name).unwrap();
        assert_eq!(receivers.of(&entry)[..], [owner]);
    }
}

#[test]
fn a_transfer_is_at_100_percent_only_when_it_is_over() {
    let percent = |(done, total, is_over)| {
        Progress {
            done,
            total,
            is_over,
        }
        .percent()
    };
    let cases = [(0, 0, false), (1, 4, false), (5, 4, false), (0, 4, true)];
    assert_eq!(cases.map(percent), [0, 25, 99, 100]);
}

#[test]
fn a_receiver_is_full_after_two_batches_in_a_row_that_cost_it_better_objects() {
    let batch = |missing, probed, evicted| Taken {
        moved: 10,
        missing,
        probed,
        evicted,
        ..Taken::default()
    };
    let (evicting, roomy) = (batch(0, 8, 7), batch(0, 8, 6));
    let (purged, unsure) = (batch(5, 8, 8), batch(0, 0, 0));
    for (batches, is_full) in [
        ([&evicting, &evicting, &roomy], true),
        ([&evicting, &roomy, &evicting], false),
        ([&purged; 3], false),
        ([&unsure; 3], false),
    ] {
        let mut fullness = Fullness::default();
        batches.iter().for_each(|it| fullness.note(it));
        assert_eq!(fullness.is_full(), is_full, "{batches:?}");
    }
}

fn object(subject: u64) -> ObjectId {
    ObjectId {
        subject,
        ..ObjectId::default()
    }
}

fn replaced(subject: u64, stamp: u64, by: u64) -> Invalidation {
    Invalidation::Replaced {
        object: object(subject),
        stamp,
        by: by.into(),
    }
}

fn written(target: &str, stamp: u64) -> Invalidation {
    let url = url(target);
    Invalidation::Written { url, stamp }
}

#[test]
fn a_member_gets_what_it_has_missed_or_is_told_of_the_gap() {
    let entries = [
        replaced(7, 1000, 1),
        replaced(8, 2000, 2),
        written("/a", 9000),
    ];
    let mut log = Log::default();
    entries.iter().for_each(|it| log.push(it.clone()));
    for (member, from, places) in [
        (1, 0, &[1, 2][..]),
        (2, 0, &[0, 2]),
        (3, 2, &[2]),
        (3, 3, &[]),
    ] {
        let (batch, next) = log.batch(member.into(), from);
        assert!(
            batch
                .entries
                .iter()
                .eq(places.iter().map(|&it| &entries[it]))
        );
        assert_eq!((batch.has_gap, next), (false, 3));
    }
    assert_eq!(
        [5999, 6000, 14_000].map(|now| log.start_for_newcomer(now)),
        [0, 1, 3]
    );

    (0..100).for_each(|_| log.push(written(&"/".repeat(100 << 10), 9000)));
    let (batch, next) = log.batch(1.into(), 3);
    assert_eq!((batch.has_gap, next), (true, 103));
    let (batch, next) = log.batch(1.into(), 90);
    assert_eq!((batch.has_gap, batch.entries.len(), next), (false, 2, 92));
}

#[test]
fn an_object_that_was_replaced_or_written_on_its_way_is_barred() {
    let mut recent = Recent::default();
    for invalidation in [
        replaced(7, 500, 1),
        replaced(7, 100, 2),
        written("/written", 500),
    ] {
        recent.note(&invalidation, 0);
    }
    for case @ (subject, target, stamp, source, now, is_barred) in [
        (7, "/a", 499, 2, 9999, true),
        (7, "/a", 500, 2, 0, false),
        (7, "/a", 499, 1, 0, false),
        (7, "/a", 499, 2, 10_000, false),
        (8, "/a", 499, 2, 0, false),
        (8, "/written", 499, 1, 1 << 40, true),
        (8, "/written", 500, 1, 0, false),
    ] {
        let bars = recent.bars(object(subject), url(target).id(), stamp, source.into(), now);
        assert_eq!(bars, is_barred, "{case:?}");
    }
}

#[test]
fn a_catch_up_is_stored_as_it_always_was() {
    let stored = "OPTIONS /.well-known/hitlane-catch-up/1/2/3 HTTP/1.1\r\n\r\n";
    let catch_up = CatchUp {
        at: 1.into(),
        run: 2,
        from: 3,
    };
    assert_eq!(catch_up.request(), stored);
    assert_eq!(CatchUp::read(stored.as_bytes()), Some(catch_up));
    for (part, other) in [
        ("OPTIONS", "PURGE"),
        ("/3", ""),
        ("/3", "/3/4"),
        ("\r\n\r\n", "\r\nA: b\r\n\r\n"),
    ] {
        assert_eq!(CatchUp::read(stored.replace(part, other).as_bytes()), None);
    }
}
