//! Former owners, and what a fill listener decides.

use std::time::{Duration, SystemTime};

use hitlane_routing::fill::gate::{Gate, Standing};
use hitlane_routing::fill::raw::{ACK, Asker, NginxKey, Unusable, adopt};
use hitlane_routing::fill::{Hint, Outcome, visitor};
use hitlane_routing::{RequestKind, Router, Settings, Table};
use hitlane_testkit::*;
use http::{HeaderMap, StatusCode};
use proptest::prelude::*;

proptest! {
    #![proptest_config(seeded(64))]

    /// A weight of 0 drains a member.
    #[test]
    fn the_last_owner_is_named_first_and_an_owner_never_goes_through(
        history in prop::collection::vec(prop::collection::vec(0..4_u32, 6), 2..14),
    ) {
        let mut operator = with_fill();

        let mut before: Option<std::sync::Arc<Table>> = None;
        for weights in history {
            let members: Vec<_> = weights.iter().enumerate().map(|(n, &it)| member(n, it * 50)).collect();
            let table = operator.round(&members, 0);
            prop_assert!(table.former_lines().len() <= 8);
            let mut router = Router::new(table.clone(), None, 1);
            for key in (0..200).map(key) {
                let Some(route) = decide(&mut router, key, RequestKind::Copyable, 0) else { break };
                let hint = Hint::for_read(&router, &route, route.member, &[]).unwrap_or_default();
                prop_assert!(hint.owner.is_none());
                prop_assert!(!hint.former_owners.contains(&route.member));
                let last = before.as_ref().and_then(|it| table.find(&it.owner(key.content)?.name));
                if let Some(last) = last.filter(|&last| last != route.member) {
                    prop_assert_eq!(hint.former_owners.first(), Some(&last));
                }
            }
            before = Some(table);
        }
    }

    #[test]
    fn no_acknowledgement_panics(ack in "(varnish|nginx)( (HIT|keyed|h|true|false|-?[0-9]{1,30}(e400)?|NaN|)){0,9}") {
        for asker in [nginx(), Asker::Varnish("h")] {
            _ = taken(asker, &[("hitlane-fill-raw", &ack), ("date", NOW)]);
        }
    }
}

const NOW: &str = "Thu, 01 Jan 1970 00:16:40 GMT";
const EARLIER: &str = "Thu, 01 Jan 1970 00:15:00 GMT";

fn with_fill() -> Operator {
    Operator::new(settings(|it| {
        it.fill = Some(Default::default());
        it.handoff.duration = Duration::ZERO;
    }))
}

fn nginx() -> Asker<'static> {
    Asker::Nginx(NginxKey::new(b"7 /page 7").unwrap())
}

/// At second 1000.
fn taken(asker: Asker<'_>, lines: &[(&str, &str)]) -> Result<HeaderMap, Unusable> {
    let mut headers = headers(lines);
    let now = SystemTime::UNIX_EPOCH + Duration::from_secs(1000);
    adopt(asker, StatusCode::OK, &mut headers, now).map(|_| headers)
}

#[test]
fn an_nginx_copy_expires_no_later_than_its_source() {
    let expiry = |valid: &str, lines: &[(&str, &str)]| {
        let ack = format!("nginx HIT {valid} keyed");
        let headers = taken(nginx(), &[&[("hitlane-fill-raw", &*ack)], lines].concat())?;
        Ok(headers["x-accel-expires"].to_str().unwrap().to_owned())
    };
    let date = ("date", EARLIER);
    let lasts = ("cache-control", "max-age=300");
    let at = |text: &str| Ok(text.to_owned());
    assert_eq!(expiry("0", &[date, lasts]), at("@1200"));
    assert_eq!(
        expiry("0", &[date, lasts, ("x-accel-expires", "@1005")]),
        at("@1005")
    );
    assert_eq!(
        expiry("0", &[date, lasts, ("x-accel-expires", "150")]),
        at("@1050")
    );
    assert_eq!(expiry("0", &[("expires", NOW)]), at("@1000"));
    assert_eq!(expiry("600", &[date]), at("@1500"));
    assert_eq!(
        expiry("0", &[("date", "Fri, 02 Jan 1970 00:00:00 GMT"), lasts]),
        at("@1300")
    );
    assert_eq!(expiry("0", &[date]), Err(Unusable::NoLifetime));
    assert_eq!(expiry("0", &[lasts]), Err(Unusable::NoLifetime));
    assert_eq!(expiry("60", &[date]), Err(Unusable::NoLifetime));
    assert_eq!(expiry("=120", &[date, lasts]), at("@1020"));
}

#[test]
fn an_nginx_key_is_taken_only_whole_and_only_from_a_member_that_goes_by_it() {
    for whole in ["7 /a 7", "7 /a b  7", "7 /a 7 7"] {
        assert!(NginxKey::new(whole.as_bytes()).is_some(), "{whole}");
    }
    let long = format!("7 {} 7", "k".repeat(8001));
    for broken in ["", "7", "7 7", "7  7", "7 /a", "7 /a7", "7 /a 8", &long] {
        assert_eq!(NginxKey::new(broken.as_bytes()), None, "{broken}");
    }
    let unkeyed = [("hitlane-fill-raw", "nginx HIT 600"), ("date", NOW)];
    assert_eq!(taken(nginx(), &unkeyed), Err(Unusable::Unacknowledged));
}

#[test]
fn a_copy_keeps_just_the_cookies_that_its_visitor_would_get_on_a_hit() {
    let [session, language] = ["session=1", "language=de"].map(|it| ("set-cookie", it));
    let mut stored = headers(&[session, language, ("hitlane-fill", "filled")]);
    assert!(visitor::may_have_foreign_cookie(&stored));
    assert!(!visitor::is_own_fetch(&stored, &headers(&[language])));
    assert!(visitor::is_own_fetch(
        &stored,
        &headers(&[language, session])
    ));
    let delivered = headers(&[("set-cookie", "session=2"), language]);
    visitor::remove_foreign_cookies(&mut stored, &delivered);
    assert!(stored.get_all("set-cookie").iter().eq(["language=de"]));
    let own = headers(&[session, ("hitlane-fill", "fetched")]);
    assert!(!visitor::may_have_foreign_cookie(&own));
}

#[test]
fn a_lifetime_with_no_end_stays_one_that_varnish_can_read() {
    let ack = "varnish 1 1e308 1e308 1e308 false false false h";
    let headers = taken(Asker::Varnish("h"), &[("hitlane-fill-raw", ack)]).unwrap();
    let terms = "ttl=99999999999.950s grace=100000000000.000s keep=100000000000.000s ";
    assert!(headers[ACK].as_bytes().starts_with(terms.as_bytes()));
}

#[test]
fn a_varnish_copy_gets_what_is_left_and_loses_the_marks_of_delivery() {
    let ack = (
        "hitlane-fill-raw",
        "varnish 3 -4.950 10.000 60.000 true false false h",
    );
    let marks = [
        ("via", "1.1 cdn, 1.1 varnish"),
        ("x-varnish", "7"),
        ("x-varnish", "9 8"),
    ];
    let headers = taken(Asker::Varnish("h"), &[&[ack][..], &marks].concat()).unwrap();
    assert_eq!(
        headers[ACK],
        "ttl=0.001s grace=4.999s keep=60.000s esi=true uncacheable=false"
    );
    let aged = taken(Asker::Varnish("h"), &[ack, ("age", "64")]).unwrap();
    assert!((aged[ACK].as_bytes()).starts_with(b"ttl=-5.000s grace=10.000s "));
    assert_eq!([&headers["via"], &headers["x-varnish"]], ["1.1 cdn", "7"]);
    assert_eq!(Outcome::of(&headers), Some(Outcome::Filled));
    assert_eq!(
        taken(Asker::Varnish("other"), &[ack]),
        Err(Unusable::OtherKey)
    );
    assert_eq!(taken(nginx(), &[ack]), Err(Unusable::Unacknowledged));
    assert_eq!(
        taken(Asker::Varnish("h"), &marks),
        Err(Unusable::Unacknowledged)
    );
}

#[test]
fn the_gate_fails_safe_when_it_is_full_and_opens_by_itself() {
    let mut gate = Gate::default();
    (0..5000).for_each(|purge| gate.fence(purge, 100));
    (0..5000).for_each(|purge| gate.lift(purge));
    assert!(gate.is_fenced(99) && !gate.is_fenced(100));

    let table = new_table(&members(2), Settings::default());
    let peer = table.id(0);
    let other = table.id(1);
    let allows =
        |gate: &Gate, url, former| gate.allows_former_owner(Asker::Varnish("h"), url, former);
    gate.note_write(1, peer, 0);
    assert!(!allows(&gate, 1, peer) && allows(&gate, 0, peer) && allows(&gate, 1, other));
    (2..70_000).for_each(|url| gate.note_write(url, peer, 0));
    assert!(!allows(&gate, 0, peer));
    gate.sweep(&table, 61_000);
    assert!(allows(&gate, 1, peer));

    assert!(gate.shun(peer, 0) && !gate.shun(peer, 500) && gate.shun(peer, 1000));
    assert_eq!(gate.standing(peer, 2999), Standing::Shunned);
    assert_eq!(gate.standing(peer, 3000), Standing::Unchecked);
}

#[test]
fn a_miss_waits_for_one_purge_and_not_for_a_burst() {
    let mut gate = hitlane_routing::fill::gate::Gate::default();
    let mut purge_at = |now| {
        gate.note_purging(now);
        gate.patience(now).as_millis()
    };
    assert_eq!(purge_at(5000), 1000);
    assert_eq!((5000..7000).step_by(20).map(&mut purge_at).min(), Some(50));
    assert_eq!(purge_at(7200), 1000);
}

#[test]
fn only_a_method_that_can_change_an_object_outdates_its_former_owner() {
    let mut operator = with_fill();
    let mut specs = members(2);
    operator.round(&specs[..1], 0);
    specs[0].drain = true;
    let table = operator.round(&specs, 0);
    let mut router = Router::new(table.clone(), None, 1);
    let asked = HeaderMap::new();
    let outdates = ["OPTIONS", "TRACE", "PUT", "POST", "DELETE"].map(|method| {
        let method = method.parse().unwrap();
        let request =
            hitlane_routing::Request::new(table.key_rule(), &method, b"a", "/", &asked, false);
        let route = router.decide(&request, 0).unwrap();
        Hint::for_write(&router, &route).is_some()
    });
    assert_eq!(outdates, [false, false, true, true, true]);
}
