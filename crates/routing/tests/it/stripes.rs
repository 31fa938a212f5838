//! Stripes' owners, and the decisions of a download.

use std::{collections::BTreeSet, time::Duration};

use hitlane_routing::key::KeyRule;
use hitlane_routing::settings::Stripes;
use hitlane_routing::stripes::{self, Download, Fallback, Next, Opening, Read, Retries, Trouble};
use hitlane_routing::{CacheStatus, Request, Settings};
use hitlane_testkit::*;
use http::{HeaderMap, Method, StatusCode};
use proptest::prelude::*;

mod layouts;

const SIZE: u64 = 4096;

fn settings() -> Stripes {
    Stripes {
        size: SIZE,
        paths: vec!["/models/".into()],
        read_ahead: 16 * SIZE,
    }
}

fn read(asked: &HeaderMap) -> Result<Read, Fallback> {
    Read::of(&settings(), &Method::GET, "/models/a", asked).unwrap()
}

fn stripe_of(index: u64, length: u64, tag: &str) -> HeaderMap {
    let bytes = stripes::extent(SIZE, index);
    let range = format!(
        "bytes {}-{}/{length}",
        bytes.start,
        bytes.end.min(length) - 1
    );
    let size = (bytes.end.min(length) - bytes.start).to_string();
    headers(&[
        ("content-range", &range),
        ("content-length", &size),
        ("etag", tag),
    ])
}

fn open_with(asked: &HeaderMap, status: StatusCode, mut first: HeaderMap) -> Opening {
    (read(asked).unwrap()).open(asked, false, CacheStatus::Miss, status, &mut first)
}

fn open(asked: &HeaderMap, first: HeaderMap) -> Opening {
    open_with(asked, StatusCode::PARTIAL_CONTENT, first)
}

fn download(length: u64) -> Download {
    match open(&HeaderMap::new(), stripe_of(0, length, "\"a\"")) {
        Opening::Serve(download) => download,
        other => panic!("{other:?}"),
    }
}

fn request(asked: &HeaderMap) -> Request<'_> {
    let rule = KeyRule::new(&Default::default()).unwrap();
    Request::new(&rule, &Method::GET, b"hub", "/models/a", asked, false)
}

#[test]
fn the_first_stripe_has_the_objects_owner_and_the_others_keep_theirs() {
    let mut router = new_router(4, Settings::default());
    let asked = HeaderMap::new();
    let whole = router.decide(&request(&asked), 0).unwrap();
    let mut route = |index| {
        router
            .decide(&request(&asked).for_stripe(index, false), 0)
            .unwrap()
    };
    assert_eq!(route(0).key.content, whole.key.content);
    // Sidecars of different releases run side by side.
    assert_eq!(
        [1, 5000].map(|index| route(index).key.content),
        [16_664_396_888_801_349_837, 6_149_632_613_748_190_797]
    );
    let owners: Vec<_> = (0..4000).map(|index| route(index).member).collect();
    let share = owners.iter().filter(|it| **it == whole.member).count();
    assert!((900..1100).contains(&share), "{share}");
}

#[test]
fn only_reads_of_the_listed_paths_have_stripes() {
    let of = |method, target| Read::of(&settings(), &method, target, &HeaderMap::new());
    assert!(of(Method::HEAD, "/models/a?b").is_some());
    assert!(of(Method::PUT, "/models/a").is_none() && of(Method::GET, "/model").is_none());
    for range in [
        "bytes=0-1,5-6",
        "bytes=9-1",
        "lines=1-2",
        "bytes=-",
        "bytes=a-",
    ] {
        assert_eq!(
            read(&headers(&[("range", range)])),
            Err(Fallback::SeveralRanges)
        );
    }
}

#[test]
fn a_range_that_is_signed_stays_as_it_is() {
    let of = |target, asked| Read::of(&settings(), &Method::GET, target, &headers(asked)).unwrap();
    assert!(of("/models/a?X-Amz-SignedHeaders=host", &[]).is_ok());
    let signed = [
        of("/models/a?b&X-Amz-SignedHeaders=host%3Brange", &[]),
        of("/models/a", &[("authorization", "SharedKey account:abc")]),
    ];
    assert_eq!(signed, [Err(Fallback::SignedRange); 2]);
}

#[test]
fn a_first_stripe_that_cannot_be_joined_to_others_falls_back() {
    for (name, value, why) in [
        ("etag", "W/\"a\"", Fallback::NoValidator),
        ("content-encoding", "gzip", Fallback::Compressed),
        ("content-range", "bytes 0-4095/*", Fallback::NoRanges),
        ("content-range", "bytes 0-99/9000", Fallback::NoRanges),
        ("content-length", "5", Fallback::NoRanges),
        ("hitlane-stripe", "nginx bytes=0-4095", Fallback::NoRanges),
    ] {
        let mut first = stripe_of(0, 9000, "\"a\"");
        first.extend(headers(&[(name, value)]));
        assert_eq!(
            open(&HeaderMap::new(), first),
            Opening::Unstriped(Some(why)),
            "{name}"
        );
    }
}

#[test]
fn a_200_is_passed_on_only_if_it_is_sure_to_be_whole() {
    let ack = |words| ("hitlane-stripe", words);
    let varnish = ("x-varnish", "7");
    let nginx = ("server", "nginx/1.22.1");
    for (lines, is_whole) in [
        (&[ack("nginx bytes=0-4095 bytes 0-4095/4097")][..], false),
        (&[ack("nginx bytes=0-1023 bytes 0-1023/2000")], false),
        (&[ack("nginx bytes=0-4095 bytes 0-4095/4096")], true),
        (&[ack("nginx bytes=0-4095"), nginx], true),
        (&[ack("varnish whole"), nginx], true),
        (&[], false),
        (&[varnish, nginx], false),
        (&[varnish], true),
        (&[nginx, ("content-length", "9000")], true),
    ] {
        let asked = &HeaderMap::new();
        let opening = open_with(asked, StatusCode::OK, headers(lines));
        let why = Some(Fallback::NoRanges);
        let expected = if is_whole {
            Opening::Pass(why)
        } else {
            Opening::Unstriped(why)
        };
        assert_eq!(opening, expected, "{lines:?}");
    }
}

#[test]
fn a_stripe_with_another_status_or_another_length_is_never_taken_for_the_object() {
    let unstriped = Opening::Unstriped(Some(Fallback::NoRanges));
    let asked = &HeaderMap::new();
    let open_as = |status: u16, lines: &[(&str, &str)]| {
        let status = StatusCode::from_u16(status).unwrap();
        open_with(asked, status, headers(lines))
    };
    let part = ("content-range", "bytes 0-4095/9000");
    let length = ("content-length", "4096");
    let ack = ("hitlane-stripe", "varnish bytes=0-4095 bytes 0-4095/9000");
    assert_eq!(open_as(200, &[part, length]), unstriped);
    assert_eq!(open_as(404, &[part, length]), unstriped);
    assert_eq!(open_as(404, &[ack, length]), unstriped);
    assert_eq!(open_as(404, &[length]), Opening::Pass(None));
    assert_eq!(open_as(206, &[part]), unstriped);
    assert_eq!(
        open_as(206, &[("content-range", "bytes 0-9/10")]),
        Opening::Whole
    );

    let mut plain = headers(&[ack]);
    assert_eq!(stripes::label(StatusCode::OK, &mut plain), 206);
    assert_eq!(plain["content-range"], part.1);
}

#[test]
fn markup_from_varnish_is_not_joined() {
    for (cache, kind, is_joined) in [
        ("varnish", "Text/HTML ; charset=utf-8", false),
        ("varnish", "application/rss+xml", false),
        ("varnish", "video/mp4", true),
        ("nginx", "text/html", true),
    ] {
        let mut first = stripe_of(0, 9000, "\"a\"");
        let ack = format!("{cache} bytes=0-4095 bytes 0-4095/9000");
        first.extend(headers(&[("hitlane-stripe", &ack), ("content-type", kind)]));
        let opening = open(&HeaderMap::new(), first);
        assert_eq!(
            opening != Opening::Unstriped(Some(Fallback::Markup)),
            is_joined,
            "{kind}"
        );
    }
}

#[test]
fn a_stripe_of_another_version_length_or_place_is_refused() {
    let download = download(9000);
    let piece = download.piece_at(5000).unwrap();
    let check = |headers| download.check(&piece, StatusCode::PARTIAL_CONTENT, &headers);
    assert_eq!(check(stripe_of(1, 9000, "\"a\"")), Ok(5000 - SIZE));
    assert_eq!(
        check(stripe_of(1, 9000, "\"b\"")),
        Err(Trouble::OtherVersion)
    );
    assert_eq!(
        check(stripe_of(1, 9001, "\"a\"")),
        Err(Trouble::OtherVersion)
    );
    assert_eq!(check(stripe_of(0, 9000, "\"a\"")), Err(Trouble::Unusable));
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn the_pieces_of_any_range_are_its_bytes_in_order(length in 1..40_000u64, first in 0..45_000u64, count in 1..45_000u64) {
        let asked = headers(&[("range", &format!("bytes={first}-{}", first + count - 1))]);
        let Opening::Serve(download) = open(&asked, stripe_of(0, length, "\"a\"")) else {
            prop_assert!(first >= length);
            return Ok(());
        };
        let mut at = first;
        while let Some(piece) = download.piece_at(at) {
            prop_assert_eq!(download.range_for(&piece), stripes::extent(SIZE, piece.index));
            let skip = download.check(&piece, StatusCode::PARTIAL_CONTENT, &stripe_of(piece.index, length, "\"a\""));
            prop_assert_eq!(skip, Ok(at - piece.index * SIZE));
            at = piece.bytes.end;
        }
        prop_assert_eq!(at, length.min(first + count));
    }

    #[test]
    fn no_range_from_outside_panics(range in "bytes=[0-9]{0,22}-[0-9]{0,22}", part in "bytes [0-9]{1,21}-[0-9]{1,21}/[0-9]{1,21}") {
let asked = headers(&[("range", &range)]);
let response = headers(&[("content-range", &part), ("etag", "\"a\"")]);
        for first in [response, stripe_of(0, u64::MAX, "\"a\"")] {
            if read(&asked).is_ok() && let Opening::Serve(download) = open(&asked, first) {
                let piece = download.piece_at(download.bytes.start).unwrap();
                prop_assert!(download.range_for(&piece).contains(&piece.bytes.start));
            }
        }
    }
}

#[test]
fn a_stale_stripe_is_refreshed_and_then_asked_of_others_until_the_origin_has_spoken() {
    let mut router = new_router(4, Settings::default());
    let asked = HeaderMap::new();
    let mut retries = Retries::default();
    let request = request(&asked).for_stripe(3, false);
    let mut members = Vec::new();
    for cache_status in [CacheStatus::Hit, CacheStatus::Hit, CacheStatus::Miss] {
        let member = hitlane_routing::stripes::decide(&mut router, &request, &retries.next, 0)
            .unwrap()
            .member;
        members.push((member, matches!(retries.next, Next::Refresh(_))));
        let goes_on = retries.note(Trouble::OtherVersion, Some(member), cache_status);
        assert_eq!(goes_on, cache_status == CacheStatus::Hit);
        assert_eq!(retries.is_superseded(), !goes_on);
    }
    assert_eq!(members[1], (members[0].0, true));
    assert_ne!(members[2].0, members[0].0);
}

#[test]
fn the_window_follows_whoever_is_slower() {
    let mut window = read(&HeaderMap::new()).unwrap().window();
    assert_eq!((window.stripes(), window.buffers()), (2, false));
    // One pause of a fast member is no reason to copy.
    window.waited(Duration::from_millis(30));
    assert_eq!((window.stripes(), window.buffers()), (2, false));
    (0..19).for_each(|_| window.waited(Duration::from_millis(1)));
    assert_eq!((window.stripes(), window.buffers()), (16, true));
    (0..17).for_each(|_| window.advanced());
    assert_eq!(window.stripes(), 16);
    (0..99).for_each(|_| window.advanced());
    assert_eq!((window.stripes(), window.buffers()), (2, false));
    window.close();
    window.advanced();
    assert_eq!(window.stripes(), 0);
}

#[test]
fn a_crowd_that_passes_a_stripe_leaves_it_with_its_owner_and_lasting_demand_spreads_it() {
    let mut router = new_router(5, Settings::default());
    let asked = HeaderMap::new();
    let held = stripe_of(1, 9000, "\"a\"");
    let mut servers = |readers: u64, is_head| {
        let request = request(&asked).for_stripe(1, is_head);
        let serve = |_| {
            let route = router.decide(&request, 0).unwrap();
            let mut response = response(&held, CacheStatus::Hit);
            response.status = StatusCode::PARTIAL_CONTENT;
            response.body = None;
            router.inspect(&route, &asked, route.member, &response, 0);
            router.finished(&route, route.member, 8 << 20, Some(Duration::ZERO), 0);
            router.table().position(route.member)
        };
        (0..readers).map(serve).collect::<BTreeSet<_>>().len()
    };
    assert_eq!(
        [servers(500, true), servers(60, false), servers(200, false)],
        [1, 1, 4]
    );
}

#[test]
fn a_purge_stands_for_each_stripe_and_then_for_the_whole() {
    let expand = |request: &str| -> Vec<String> {
        let each = stripes::purge::expand(request.as_bytes());
        each.map(|it| String::from_utf8_lossy(&it).into()).collect()
    };
    let with = |lines: &str| format!("PURGE /a HTTP/1.1\r\nHost: h\r\n{lines}\r\nbody");
    let stripe = |range| {
        with(&format!(
            "Range: bytes={range}\r\nHitlane-Stripe: bytes={range}\r\n"
        ))
    };
    assert_eq!(
        expand(&with("Hitlane-Stripes: 10 2\r\n")),
        [stripe("10-19"), stripe("0-9"), with("")]
    );
    for plain in [
        with(""),
        with("Hitlane-Stripes: 0 2\r\n"),
        with("") + "\r\nHitlane-Stripes: 1 1\r\n",
    ] {
        assert_eq!(expand(&plain), [plain]);
    }
}
