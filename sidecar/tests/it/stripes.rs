//! A large object is joined from stripes on several members.

use std::collections::BTreeSet;

use hitlane_routing::settings::Stripes;

use crate::support::*;

const STRIPE: usize = 4096;
const LENGTH: usize = 20 * STRIPE + 77;

/// Each line has the version and its own place.
fn file(version: u8) -> String {
    let lines: String = (0..LENGTH)
        .step_by(8)
        .map(|place| format!("{version}{place:06}\n"))
        .collect();
    lines[..LENGTH].into()
}

/// The first and the last byte that a request asks for.
fn range(request: &Message) -> Option<(usize, usize)> {
    let (first, last) = request
        .header("range")?
        .strip_prefix("bytes=")?
        .split_once('-')?;
    Some((
        first.parse().ok()?,
        last.parse::<usize>().ok()?.min(LENGTH - 1),
    ))
}

/// The response of a cache that holds this version, and takes any range.
fn response(request: &Message, version: u8) -> String {
    let (first, last) = range(request).unwrap_or((0, LENGTH - 1));
    let start = match range(request) {
        Some(_) => format!("206 Partial Content\r\nContent-Range: bytes {first}-{last}/{LENGTH}"),
        None => "200 OK".into(),
    };
    let part = &file(version)[first..=last];
    let body = if request.word(0) == "GET" { part } else { "" };
    let length = if request.word(0) == "PURGE" {
        0
    } else {
        part.len()
    };
    format!("HTTP/1.1 {start}\r\nETag: \"{version}\"\r\nContent-Length: {length}\r\n\r\n{body}")
}

fn holding(version: u8) -> Member {
    Member::new(move |request, wire| _ = wire.send(response(request, version)))
}

fn striped(members: &[Member]) -> Rig {
    let mut settings = plain();
    settings.stripes = Some(Stripes {
        size: STRIPE as u64,
        ..Stripes::default()
    });
    Rig::pool(members, &settings)
}

/// The first byte of the stripe of each request with this method, in order.
fn stripes_asked(members: &[Member], method: &str) -> Vec<usize> {
    let requests = members.iter().flat_map(Member::requests);
    let ranges = requests
        .filter(|it| it.word(0) == method)
        .filter_map(|it| range(&it));
    let mut starts: Vec<_> = ranges.map(|(first, _)| first).collect();
    starts.sort();
    starts
}

#[test]
fn a_download_asks_for_each_stripe_once_and_uses_every_member() {
    let members = Member::many(3, || holding(1));
    let response = striped(&members).get("/file");
    assert_eq!(response.status(), 200);
    assert_eq!(response.header("content-range"), None);
    assert!(response.text() == file(1) && members.iter().all(|it| it.count() > 0));
    assert_eq!(
        stripes_asked(&members, "GET"),
        Vec::from_iter((0..LENGTH).step_by(STRIPE))
    );
}

#[test]
fn a_range_gives_its_own_bytes_wherever_the_stripes_end() {
    let members = Member::many(3, || holding(1));
    let rig = striped(&members);
    let ask = |range: &str| rig.ask("GET", "/file", &format!("Range: bytes={range}\r\n"));
    for (range, bytes) in [
        ("0-0", 0..1),
        ("4095-4096", 4095..4097),
        ("5000-20000", 5000..20001),
        ("70000-", 70000..LENGTH),
        ("-100", LENGTH - 100..LENGTH),
    ] {
        let part = ask(range);
        let said = format!("bytes {}-{}/{LENGTH}", bytes.start, bytes.end - 1);
        assert_eq!(part.status(), 206);
        assert_eq!(part.header("content-range"), Some(&*said));
        assert!(part.text() == file(1)[bytes], "{range}");
    }
    assert_eq!(ask("900000-").status(), 416);
}

#[test]
fn a_member_that_breaks_off_in_mid_stripe_costs_the_client_nothing() {
    let breaking = Member::new(|request, wire| {
        let whole = response(request, 1);
        wire.send(&whole[..whole.len().min(1000)]).hang_up();
    });
    let members = [breaking, holding(1), holding(1)];
    let rig = striped(&members);
    assert!(rig.get(&rig.path_of("m1")).text() == file(1));
    assert!(members[0].count() > 0 && rig.metric(&["broken_downloads_total"]) == 0.0);
}

#[test]
fn stripes_of_two_versions_are_never_joined() {
    let members = [holding(1), holding(2)];
    let rig = striped(&members);
    for path in rig.paths_of("m0").take(5) {
        let download = rig.connect().start("GET", &path, "").try_answer();
        assert!(
            download
                .ok()
                .is_none_or(|it| [file(1), file(2)].contains(&it.text()))
        );
    }
    assert!(rig.metric(&["stripe_retries_total", "other_version"]) > 0.0);
}

#[test]
fn an_origin_that_ignores_ranges_is_read_in_one_request() {
    let members = Member::many(3, || {
        Member::new(|_, wire| wire.reply("200 OK", "", &file(1)))
    });
    let rig = striped(&members);
    assert!(rig.get("/file").text() == file(1));
    assert_eq!(members.iter().map(Member::count).sum::<usize>(), 1);
    assert_eq!(rig.metric(&["stripe_fallbacks_total", "no_ranges"]), 1.0);
}

#[test]
fn a_purge_reaches_every_stripe_on_every_member() {
    let members = Member::many(2, || holding(1));
    assert_eq!(striped(&members).ask("PURGE", "/file", "").status(), 200);
    for member in members.chunks(1) {
        let purged = BTreeSet::from_iter(stripes_asked(member, "PURGE"));
        assert!(
            (0..LENGTH)
                .step_by(STRIPE)
                .all(|start| purged.contains(&start)),
            "{purged:?}"
        );
    }
}
