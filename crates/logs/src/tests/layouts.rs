//! Each tool's layout, behind each tool's prefix and inside each shipper's JSON.

use super::*;

/// One request: a GET of /v/clip?t=2, with 4,321 bytes, at 2026-03-01 12:00:07.
const LAYOUTS: [&str; 11] = [
    r#"203.0.113.5 - - [01/Mar/2026:12:00:07 +0000] "GET /v/clip?t=2 HTTP/1.1" 200 4321 "-" "a hit maker""#,
    r#"[2026-03-01T12:00:07.000Z] "GET /v/clip?t=2 HTTP/2" 200 - 0 4321 8 7 "-" "app" "id" "tv" "10.1.1.1:80""#,
    r#"203.0.113.5:51234 [01/Mar/2026:12:00:07.000] in~ pool/b 1/0/-1/6/+7 200 +4321 - - ---- 9/9/1/1/0 0/0 {tv} "GET /v/clip?t=2 HTTP/1.1""#,
    r#"h2 2026-03-01T12:00:07.000000Z app/tv/77 203.0.113.5:51234 10.1.1.1:80 0.001 0.006 0.000 200 200 88 4321 "GET https://tv:443/v/clip?t=2 HTTP/2.0" "app" - -"#,
    r#"2026-03-01T12:00:07.000000Z classic 203.0.113.5:51234 10.1.1.1:80 0.001 0.006 0.000 200 200 0 4321 "GET http://tv:80/v/clip?t=2 HTTP/1.1" "app" - -"#,
    r#"77ab clips [01/Mar/2026:12:00:07 +0000] 203.0.113.5 - 5E REST.GET.OBJECT v/clip "GET /v/clip?t=2 HTTP/1.1" 200 - 4321 4321 7 6 "-" "app" -"#,
    "1772366407.000     7 203.0.113.5 TCP_MEM_HIT/200 4321 GET http://tv/v/clip?t=2 - HIER_NONE/- video/mp4",
    r#"{"start_time":"2026-03-01T12:00:07Z","x-envoy-origin-path":"/v/clip?t=2","bytes_sent":4321}"#,
    r#"{"ts":1772366407.0,"request":{"uri":"/v/clip?t=2"},"size":4321}"#,
    r#"{"EdgeStartTimestamp":1772366407000000000,"ClientRequestURI":"/v/clip?t=2","EdgeResponseBytes":4321}"#,
    r#"{"time_local":"01/Mar/2026:13:00:07 +0100","uri":"/v/clip","request":"GET /v/clip?t=2 HTTP/1.1","body_bytes_sent":"4321"}"#,
];

fn first(text: &str) -> (Entry, Facts) {
    let mut log =
        Log::open(text.as_bytes(), &Options::default()).unwrap_or_else(|it| panic!("{it}: {text}"));
    log.next_entry().unwrap_or_else(|it| panic!("{it}: {text}"));
    log.current()
        .map(|(entry, facts)| (entry.clone(), facts))
        .unwrap()
}

#[test]
fn every_layout_is_read_in_every_wrapping() {
    let prefixes = [
        "",
        "Mar  1 12:00:07 lb proxy[7]: ",
        "<134>1 2026-03-01T12:00:07Z lb proxy 7 - - ",
        "tv-5c9-q7 proxy ",
        r#"2026-03-01T12:00:07Z {app="tv", pod="tv-0"} "#,
        "2026-03-01T12:00:07.5Z stdout F ",
    ];
    let noise = "[notice] 1#1: start worker process, number: 29\n".repeat(450);
    for line in LAYOUTS {
        let shipped = ["message", "log", "textPayload"].map(|field| {
            serde_json::json!({"path": "/var/log/tv.log", "host": "n1", field: line}).to_string()
        });
        let wrapped = prefixes.map(|prefix| format!("{prefix}{line}"));
        for text in wrapped.iter().chain(&shipped) {
            for log in [text.clone(), format!("{noise}{text}")] {
                let (entry, facts) = first(&log);
                let read = (entry.target.as_str(), entry.size, facts.time);
                assert_eq!(
                    read,
                    ("/v/clip?t=2", Some(4321), Some(1_772_366_407_000)),
                    "{text}"
                );
            }
        }
    }
}

#[test]
fn cache_statuses_and_status_codes_say_what_is_cacheable() {
    let common =
        |status, more| format!(r#"::1 - - [t] "GET /a HTTP/1.1" {status} 1 "-" "a miss" {more}"#);
    for (log, logged, is_cacheable) in [
        (common(200, ""), None, true),
        (common(503, ""), None, false),
        ("url,status\n/a,5.03E+02".into(), None, false),
        ("url,status\n/a,403 Forbidden".into(), None, false),
        (common(302, "HIT"), Some(Logged::Hit), true),
        (common(200, r#"0.1 "pass""#), Some(Logged::Pass), false),
        (common(200, "cs=EXPIRED rt=2"), Some(Logged::Miss), true),
        (LAYOUTS[6].into(), Some(Logged::Hit), true),
        (r#"{"url":"/a","upstream_cache_status":"BYPASS"}"#.into(), Some(Logged::Pass), false),
        ("#Fields: date time cs-uri-stem x-edge-result-type\n2026-03-01\t12:00:07\t/a\tRefreshHit".into(), Some(Logged::Hit), true),
    ] {
        let facts = first(&log).1;
        assert_eq!((facts.logged, facts.is_cacheable), (logged, is_cacheable), "{log}");
    }
}

#[test]
fn whole_lines_are_offered_as_keys_only_if_some_repeat() {
    assert!(refusal("red shoe\nblue hat\nred shoe\n").contains("--format keys"));
    assert!(!refusal("at 1 got /a\nat 2 got /a\n").contains("--format keys"));
}
