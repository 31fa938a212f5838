//! What is a purge, what its client is told, and which purges are repeated.

use hitlane_routing::Settings;
use hitlane_routing::purge::{
    self, CopyFetch, PurgeRecord, PurgeResult, PurgedMember, Repeats, Reply,
};
use hitlane_routing::settings::Purge;
use http::StatusCode;

fn with_paths() -> Purge {
    Purge {
        paths: vec!["/purge/".into(), "/api/flush".into()],
        ..Purge::default()
    }
}

#[test]
fn a_path_purges_however_it_is_spelt() {
    let purges = "/purge/a /purge/ /api/flush?all /api/flushed //purge/a /purge//a /./purge/a /x/../purge/a \
                  /../purge/a /%70urge/a /purge%2Fa /%2e/purge/a /x/%2E%2E/purge/a /%2570urge/a /purge/../a \
                  /api//flush /api//../flush /x//../purge/a /purge/. /x%2f..%2fpurge/a /%2fpurge/a";
    for target in purges.split_whitespace() {
        assert!(with_paths().covers_request("GET", target), "{target}");
        assert!(!Purge::default().covers_request("GET", target));
    }
    let reads = "/ /purge /purged/a /a/purge/ /a?/purge/ /a?x=/../purge/ /a%3F/purge/ /Purge/a /% /.. //a /api/ *";
    for target in reads.split(' ').chain([""]) {
        assert!(!with_paths().covers_request("GET", target), "{target}");
    }
}

#[test]
fn a_prefix_that_a_cache_could_read_otherwise_is_refused() {
    for path in [
        "", "/", "purge/", "//purge", "/a/../b", "/a?b", "/%70", "/a b",
    ] {
        let mut settings = Settings::default();
        settings.purge.paths = vec![path.into()];
        assert_eq!(settings.validate().unwrap_err().field, "purge.paths");
    }
}

#[test]
fn only_one_whole_purge_may_be_replayed() {
    let is_purge =
        |text: &str| purge::is_purge(text.replace('|', "\r\n").as_bytes(), &with_paths());
    for good in [
        "PURGE /a<b HTTP/1.1|Host: x||",
        "GET /purge/a HTTP/1.1|Host: x||",
        "BAN / HTTP/1.1|content-length: 3||tag",
    ] {
        assert!(is_purge(good), "{good}");
    }
    for bad in [
        "",
        "GET /a HTTP/1.1|Host: x||",
        "PURGE /a HTTP/1.1|Host: x|",
        "PURGE /a HTTP/1.1||DELETE / HTTP/1.1||",
        "PURGE /a HTTP/1.1|A: b\n\nDELETE / HTTP/1.1||",
        "PURGE /a HTTP/1.1|Content-Length: 1||ab",
        "PURGE /a HTTP/1.1|Content-Length: 2|Content-Length: 0||ab",
        "PURGE /a HTTP/1.1|Content-Length : 0||",
        "PURGE /a HTTP/1.1|Transfer-Encoding: chunked|Content-Length: 5||0||",
        "PURGE http://elsewhere/ HTTP/1.1||",
        "PURGE /a b HTTP/1.1||",
    ] {
        assert!(!is_purge(bad), "{bad}");
    }
}

#[test]
fn a_status_means_done_try_again_or_never() {
    let settings = Purge {
        not_held: vec![410],
        ..Purge::default()
    };
    for (statuses, reply) in [
        (&[200, 204, 404, 410, 412][..], Reply::Done),
        (&[408, 421, 429, 500, 503], Reply::Troubled),
        (&[301, 400, 403, 405, 501], Reply::Refused),
    ] {
        for status in statuses.iter().map(|&it| StatusCode::from_u16(it).unwrap()) {
            assert_eq!(Reply::of(status, &settings), reply, "{status}");
        }
    }
}

#[test]
fn a_purge_that_no_member_took_is_queued_only_if_all_were_away() {
    use Reply::*;
    let record = |replies: &[Reply]| purge::record(replies.iter().copied());
    assert_eq!(record(&[Done, Refused, Away]), Some(true));
    assert_eq!(record(&[Away, Away]), Some(false));
    assert_eq!(record(&[Refused, Away]), None);
    assert_eq!(record(&[Troubled, Troubled]), None);
}

/// The status without `acceptQueued`, and with it. A member that said 0 gave no response.
fn statuses(members: &[(PurgeResult, u16)], is_confirmed: bool) -> [u16; 2] {
    let delivery = |&(result, status)| PurgedMember {
        result,
        status: StatusCode::from_u16(status).ok(),
    };
    let deliveries: Vec<_> = members.iter().map(delivery).collect();
    [false, true].map(|accept_queued| {
        let settings = Purge {
            accept_queued,
            ..Purge::default()
        };
        purge::status(&deliveries, is_confirmed, &settings).as_u16()
    })
}

#[test]
fn a_purge_succeeds_only_if_it_is_known_to_and_a_202_only_where_a_pool_opts_in() {
    use PurgeResult::*;
    assert_eq!(statuses(&[(Done, 200), (Done, 404)], true), [200, 200]);
    assert_eq!(statuses(&[(Done, 200), (Done, 200)], false), [502, 502]);
    assert_eq!(statuses(&[(Done, 200), (Queued, 0)], true), [502, 202]);
    assert_eq!(statuses(&[(Queued, 0), (Queued, 0)], true), [502, 502]);
    assert_eq!(statuses(&[(Done, 200), (Failed, 403)], true), [502, 502]);
    assert_eq!(statuses(&[], true), [502, 502]);
}

#[test]
fn where_no_member_says_2xx_the_client_gets_their_status() {
    use PurgeResult::*;
    assert_eq!(statuses(&[(Done, 404), (Done, 404)], true), [404, 404]);
    assert_eq!(statuses(&[(Done, 412), (Queued, 0)], true), [502, 412]);
    assert_eq!(statuses(&[(Failed, 405), (Failed, 0)], false), [405, 405]);
    // A 404 must not hide that one member has refused.
    assert_eq!(statuses(&[(Done, 404), (Failed, 403)], true), [502, 502]);
}

#[test]
fn a_purge_is_repeated_to_the_members_that_were_fetching_a_copy_then() {
    let copy = |member: &str, began, ended| CopyFetch {
        member: member.into(),
        began,
        ended,
    };
    let purge = PurgeRecord {
        request: b"PURGE".as_slice().into(),
        is_authorized: true,
        settled: Vec::new(),
        age: 100,
    };
    let mut repeats = Repeats::default();
    repeats.note_copy(&copy("reported-first", 500, 0), 950);
    repeats.note_copy(&copy("before", 500, 100), 950);
    repeats.note_purge(&purge, 1000);
    repeats.note_copy(&copy("during", 2500, 500), 3000);
    repeats.note_copy(&copy("during", 2100, 1900), 3000);
    repeats.note_copy(&copy("after", 2000, 0), 3000);
    let due: Vec<_> = std::iter::from_fn(|| Some(repeats.next_due()?.0)).collect();
    assert_eq!(due, ["during", "reported-first"]);
}
