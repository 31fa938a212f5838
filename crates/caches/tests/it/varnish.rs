//! Raw objects, and what else Varnish says.

use hitlane_caches::varnish::raw::{ACK, Said, adopt, is_own_fetch};
use hitlane_routing::fill::{Outcome, note::Stored};
use hitlane_testkit::{headers, seeded};
use http::HeaderMap;
use proptest::prelude::*;

const RAW: &str = "hitlane-fill-raw";

fn taken(hash: &str, lines: &[(&str, &str)]) -> Option<HeaderMap> {
    let mut headers = headers(lines);
    adopt(hash, 9.into(), &mut headers).map(|_| headers)
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn no_acknowledgement_panics(ack in "(varnish|held|purged)( (h|:12345678:|true|false|-?[0-9]{1,30}(e400)?|NaN|)){0,9}") {
        taken("h", &[(RAW, &ack)]);
        Said::of(&headers(&[(RAW, &ack)]));
    }
}

#[test]
fn a_lifetime_with_no_end_stays_one_that_varnish_can_read() {
    let ack = "varnish 1 1e308 1e308 1e308 false false false h";
    let headers = taken("h", &[(RAW, ack)]).unwrap();
    let terms = "ttl=99999999999.950s grace=100000000000.000s keep=100000000000.000s ";
    assert!(headers[ACK].as_bytes().starts_with(terms.as_bytes()));
}

#[test]
fn a_copy_gets_what_is_left_and_loses_the_marks_of_delivery() {
    let ack = (RAW, "varnish 3 -4.950 10.000 60.000 true false false h");
    let marks = [
        ("via", "1.1 cdn, 1.1 varnish"),
        ("x-varnish", "7"),
        ("x-varnish", "9 8"),
    ];
    let headers = taken("h", &[&[ack][..], &marks].concat()).unwrap();
    assert_eq!(
        headers[ACK],
        "ttl=0.001s grace=4.999s keep=60.000s esi=true uncacheable=false"
    );
    let aged = taken("h", &[ack, ("age", "64")]).unwrap();
    assert!((aged[ACK].as_bytes()).starts_with(b"ttl=-5.000s grace=10.000s "));
    assert_eq!([&headers["via"], &headers["x-varnish"]], ["1.1 cdn", "7"]);
    assert_eq!(Outcome::of(&headers), Some(Outcome::Filled));
    assert_eq!(taken("other", &[ack]), None);
    assert_eq!(taken("h", &[(RAW, "nginx 1 2 3 4 5 6")]), None);
    assert_eq!(taken("h", &marks), None);
}

#[test]
fn a_copy_keeps_its_stamp_and_names_its_source() {
    let ack = (RAW, "varnish 1 60 0 0 false false false :12345678:");
    let stored = ("hitlane-fill-stored", ":12345678: 1000.250 -");
    let copy = Stored::of(&taken(":12345678:", &[ack, stored]).unwrap()).unwrap();
    assert_eq!((copy.stamp, copy.source), (1_000_250, Some(9.into())));
}

#[test]
fn an_object_is_a_visitors_own_only_with_no_header_that_the_fetch_lacked() {
    let [session, language] = ["session=1", "language=de"].map(|it| ("set-cookie", it));
    let stored = headers(&[session, language, ("hitlane-fill", "filled")]);
    assert!(!is_own_fetch(&stored, &headers(&[language])));
    assert!(is_own_fetch(&stored, &headers(&[language, session])));
}
