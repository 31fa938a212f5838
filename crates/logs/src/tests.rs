use std::io::Write;

use super::*;

mod layouts;

const COMBINED: &str = r#"10.0.0.1 - - [21/Dec/2026:05:00:00 +0000] "GET /a?x=1 HTTP/1.1" 200 100 "-" "curl, \"8\""
10.0.0.2 - bo [21/Dec/2026:05:00:01 +0000] "POST /form HTTP/1.1" 200 5 "-" "curl"
::1 - - [21/Dec/2026:05:00:02 +0000] "HEAD /B HTTP/2.0" 304 -
"#;
const CSV: &str = "time,method,url,bytes\n1,GET,/a?x=1,100\n2,POST,/form,5\n3,HEAD,/B,0\n";
const JSON: &str = r#"{"request":"GET /a?x=1 HTTP/1.1","uri":"/a","body_bytes_sent":"100","tags":[1]}
{"request":"POST /form HTTP/1.1","uri":"/form","body_bytes_sent":5}
{"Request":"HEAD /B HTTP/1.1","uri":"/B","body_bytes_sent":null}
"#;

fn read_with(bytes: &[u8], options: &Options) -> Result<(Vec<Entry>, Summary), Error> {
    let mut log = Log::open(bytes, options)?;
    let mut entries = Vec::new();
    while let Some(entry) = log.next_entry()? {
        entries.push(entry.clone());
    }
    Ok((entries, log.summary().clone()))
}

fn read(bytes: impl AsRef<[u8]>) -> (Vec<Entry>, Summary) {
    read_with(bytes.as_ref(), &Options::default()).unwrap()
}

fn urls(bytes: impl AsRef<[u8]>) -> Vec<String> {
    read(bytes)
        .0
        .iter()
        .map(|entry| format!("{}{}", entry.host, entry.target))
        .collect()
}

fn refusal(bytes: impl AsRef<[u8]>) -> String {
    read_with(bytes.as_ref(), &Options::default())
        .unwrap_err()
        .to_string()
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn bzip2(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn every_format_gives_the_same_requests() {
    let entry = |target: &str, size| Entry {
        host: String::new(),
        target: target.into(),
        size: Some(size),
    };
    let others = [
        CSV.replace(',', "\t"),
        CSV.replace(',', " ; "),
        format!("sep=;\n{}", CSV.replace(',', ";")),
        "\"Method\",\"Request URI\",\"Size (bytes)\",\n\"get\",\"/a?x=1\",\"100\",\npost,/form,5,\nhead,/B,,\n".into(),
        "#Version: 1.0\n#Fields: cs-method cs-uri-stem cs-uri-query sc-bytes\nGET /a x=1 100\nPOST /form - 5\nHEAD /B - 0".into(),
        format!("[{}]", JSON.trim().replace('\n', ",\n")),
    ];
    for log in [COMBINED, CSV, JSON]
        .into_iter()
        .chain(others.iter().map(String::as_str))
    {
        let (entries, summary) = read(log);
        assert_eq!(entries, [entry("/a?x=1", 100), entry("/B", 0)], "{log}");
        assert_eq!(summary.other_methods, 1, "{log}");
    }
}

#[test]
fn files_as_people_save_them_give_the_clean_result() {
    for clean in [COMBINED, CSV, JSON, "1\n2\n1\n3\n", "/é\n/b\n/é\n/c\n"] {
        let marked = format!("\u{feff}{clean}");
        let (start, end) = clean.as_bytes().split_at(5);
        let variants = [
            marked.clone().into_bytes(),
            utf16(&marked.replace('\n', "\r\n"), u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            clean.replace('\n', "\r\n").into(),
            clean.replace('\n', "\r").into(),
            clean.replace('\n', " \n\n \t\n").into(),
            clean.trim_end().into(),
            format!("Requests, December 2026\n\n{clean}").into(),
            format!("Export\n{clean}").into(),
            format!("# a note\n{clean}").into(),
            [gzip(start), gzip(end)].concat(),
            gzip(&utf16(&marked, u16::to_le_bytes)),
            liblzma::encode_all(clean.as_bytes(), 1).unwrap(),
            [start, end]
                .map(|part| zstd::encode_all(part, 1).unwrap())
                .concat(),
            [start, end].map(bzip2).concat(),
        ];
        for (i, variant) in variants.iter().enumerate() {
            assert_eq!(read(variant).0, read(clean).0, "variant {i} of {clean}");
        }
    }
}

#[test]
fn hosts_come_from_urls_virtual_hosts_and_fields() {
    let varnishncsa = r#"1.2.3.4 - - [t] "GET http://Shop.example/a HTTP/1.1" 200 1"#;
    let apache = r#"shop.example:80 1.2.3.4 - - [t] "GET /a HTTP/1.1" 200 1"#;
    let caddy = r#"{"request":{"host":"shop.example","uri":"/a","headers":{"A":["b"]}},"size":1}"#;
    for log in [
        varnishncsa,
        apache,
        &apache.replace(":80", ""),
        &format!("[pod/a/b] {apache}"),
        caddy,
        "host,path\nSHOP.example,/a",
        "https://shop.example/a",
    ] {
        assert_eq!(urls(log), ["shop.example/a"], "{log}");
    }
    assert_eq!(urls("host,path\n10.0.0.1,/a\n10.0.0.2,/a"), ["/a", "/a"]);
}

#[test]
fn keys_keep_their_commas_and_their_legacy_bytes() {
    assert_eq!(urls("url\n/w_1,h_2/a\n\"/b\"\n"), ["/w_1,h_2/a", "/b"]);
    assert_eq!(urls("url,size\n\"/a,\"\"b\"\"\",1\n"), ["/a,\"b\""]);
    assert_eq!(urls(b"/caf\xe9\n/caf\xe8\n"), ["/caf%E9", "/caf%E8"]);
    assert_eq!(urls("/url\n/key\n"), ["/url", "/key"]);
    let listed = "http://a/b?fields=id,url\nhttp://a/c\nhttp://a/d\n";
    assert_eq!(urls(listed).len(), 3);
}

#[test]
fn prose_in_a_key_column_that_comes_first_is_skipped() {
    let table = "url,note\n/a,\"two\nlines\"\n/b\nGenerated by hand\n";
    assert_eq!(urls(table), ["/a", "/b"]);
    assert_eq!(read(table).1.skipped_lines, 2);
}

#[test]
fn skipped_lines_are_counted_and_the_first_is_shown() {
    let long = "x".repeat(lines::MAX_LINE * 2);
    let (entries, summary) = read(format!(
        "{COMBINED}\r\n\x1b[2Jnot a request\r\n{long}\n{COMBINED}"
    ));
    assert_eq!((entries.len(), summary.skipped_lines), (4, 2));
    let first = summary.first_skipped.unwrap();
    assert_eq!(first.line, 5);
    assert_eq!(first.text.as_str(), "\\u{1b}[2Jnot a request");

    let (entries, summary) = read(format!(
        "{CSV}4,GET\n5,GET,/a,b,1\n6,GET,/c,big\n{CSV}Total,,x,9\n"
    ));
    assert_eq!((entries.len(), summary.skipped_lines), (4, 5));
}

#[test]
fn a_file_that_cannot_be_read_gets_its_cause() {
    let packed = gzip(CSV.repeat(50).as_bytes());
    let xz = liblzma::encode_all(CSV.as_bytes(), 1).unwrap();
    let mut damaged = packed.clone();
    damaged[packed.len() - 6] ^= 1;
    let cases: [(&[u8], &str); 19] = [
        (b"{'url': '/a'}\n", "line 1 is not valid JSON"),
        (b"method,url\nGET.,/a\n", "its method"),
        (b"\n \n", "empty"),
        (b"url,size\n", "no GET or HEAD"),
        (b"/a,10\n/b,20\n", "no header"),
        (b"when;what\n1;/a\n", "when;what"),
        (b"url,key\n/a,17\n/b,18\n", "\"url\" and \"key\""),
        (b"{\"what\":\"/a\"}\n", "it has: what"),
        (b"[\n {\n  \"url\": \"/a\"\n }\n]", "jq"),
        (b"Dear reader\nthis is prose\n", "line 1"),
        (b"\x7fELF\x02\x01\x01\x03\x04", "binary"),
        (b"\x28\xb5\x2f\xfd....", "zstd"),
        (&packed[..packed.len() - 12], "gzip data is cut short"),
        (&xz[..xz.len() - 12], "xz data is cut short"),
        (&damaged, "gzip data is damaged"),
        (&utf16(CSV, u16::to_le_bytes), "no byte-order mark"),
        (&utf16(CSV, u16::to_be_bytes), "no byte-order mark"),
        (b"BZh11AY&SY\x01\x02", "bzip2"),
        (b"BZh91AY&SY\x01\x02", "bzip2"),
    ];
    for (bytes, cause) in cases {
        assert!(refusal(bytes).contains(cause), "{}", refusal(bytes));
    }
    assert!(refusal(format!("{COMBINED}{JSON}")).contains("line 4"));
}

#[test]
fn options_settle_what_is_ambiguous() {
    let fields = Options {
        key_field: Some("What".into()),
        size_field: Some("n".into()),
        format: None,
    };
    let (entries, _) = read_with(b"n;what\n7;/a\n", &fields).unwrap();
    assert_eq!(entries[0].target.as_str(), "/a");
    assert_eq!(entries[0].size, Some(7));
    assert!(matches!(
        read_with(COMBINED.as_bytes(), &fields),
        Err(Error::NoNamedFields(_))
    ));

    let keys = Options {
        format: Some(Format::Keys),
        ..Options::default()
    };
    assert_eq!(
        read_with(b"a b,1\nc d,2\n", &keys).unwrap().0[1].target,
        "/c d,2"
    );
}

#[test]
fn a_word_before_the_client_that_is_no_host_stays_out_of_the_key() {
    for before in [
        "web-0 1.2.3.4 - -",
        "10.0.0.9 1.2.3.4 - -",
        "10.0.0.9, 1.2.3.4 - -",
        "access.log:7: 1.2.3.4 - -",
    ] {
        let log = format!(r#"{before} [t] "GET /a HTTP/1.1" 200 1"#);
        assert_eq!(urls(&log), ["/a"], "{log}");
        assert!(
            read(&log).1.format.contains("not taken for a host"),
            "{log}"
        );
    }
    assert_eq!(
        urls(r#"pc.example - Bo Ek [t] "GET /a HTTP/1.1" 200 1"#),
        ["/a"]
    );
}

#[test]
fn the_usual_logs_of_a_cluster_give_host_query_size_and_status() {
    let logs = [
        r#"{"path":"/a","request_query":"x=1","vhost":"shop","status":206,"bytes_sent":70}"#,
        r#"{"url":{"path":"/a","query":"x=1","domain":"shop"},"http":{"response":{"status_code":206,"body":{"bytes":70}}}}"#,
        r#"[2026-12-21T05:00:00.000Z] "GET /a?x=1 HTTP/1.1" 206 - 0 70 3 2 "-" "curl 8" "id" "shop" "10.0.0.1:80""#,
        r#"[2026-12-21T05:00:00.000Z] "GET /a?x=1 HTTP/2" 206 DC via_upstream - "a b" 0 70 3 - "-" "curl" "id" "shop" "10.0.0.1:80" inbound|80|| -"#,
    ];
    let expected = Entry {
        host: "shop".into(),
        target: "/a?x=1".into(),
        size: Some(70),
    };
    for line in logs {
        for text in [line.to_owned(), format!("[pod/a/b] {line}")] {
            let mut log = Log::open(text.as_bytes(), &Options::default()).unwrap();
            log.next_entry().unwrap();
            assert_eq!(
                log.current().map(|(entry, facts)| (entry, facts.body)),
                Some((&expected, Body::Part(None))),
                "{text}"
            );
        }
    }
}

#[test]
fn container_logs_give_what_the_server_wrote() {
    let prefixes = [
        "2026-12-21T05:00:00.123456789Z ",
        "[pod/web-0/nginx] ",
        "[pod/web-0/nginx] 2026-12-21T05:00:00Z ",
        "2026-12-21T05:00:00.1+01:00 stdout F ",
        "web-1  | ",
    ];
    for clean in [COMBINED, JSON] {
        // Longer than the sample, and with blank lines.
        let clean = format!("{clean}\n").repeat(SAMPLE);
        let each = |wrap: &dyn Fn(&str) -> String| -> String {
            clean.lines().map(|line| wrap(line) + "\n").collect()
        };
        let docker = each(&|line| {
            serde_json::json!({"log": format!("{line}\n"), "stream": "stdout"}).to_string()
        });
        let prefixed = prefixes.map(|prefix| each(&|line| format!("{prefix}{line}")));
        for log in prefixed.iter().chain([&docker]) {
            let (entries, summary) = read(log);
            assert_eq!(
                (entries, summary.skipped_lines),
                (read(&clean).0, 0),
                "{}",
                excerpt(log)
            );
        }
    }
    assert_eq!(urls(r#"{"log":"served","url":"/a"}"#), ["/a"]);
    assert_eq!(urls("time ; url\n2026-12-21T05:00:00Z ; /a"), ["/a"]);
}

#[test]
fn hosts_and_queries_come_from_the_fields_that_the_user_names() {
    let url = |log: &str, host, query| {
        let mut log = Log::open_with(
            log.as_bytes(),
            &Options::default(),
            &UrlFields { host, query },
        )?;
        let entry = log.next_entry()?.unwrap();
        Ok::<_, Error>(format!("{}{}", entry.host, entry.target))
    };
    let named = |name: &str| Field::Named(name.into());
    for log in [
        "host,site,path,args,q\nweb-0,shop,/a,x=1,y=2",
        r#"{"host":"web-0","site":"shop","path":"/a","args":"x=1","q":"y=2"}"#,
    ] {
        assert_eq!(url(log, Field::Unused, Field::Detected).unwrap(), "/a?x=1");
        assert_eq!(url(log, Field::Detected, Field::Unused).unwrap(), "web-0/a");
        assert_eq!(url(log, named("Site"), named("q")).unwrap(), "shop/a?y=2");
        let missing = url(log, named("sight"), Field::Detected).unwrap_err();
        assert!(missing.to_string().contains("--host-field"), "{missing}");
    }
    let apache = r#"web.internal 1.2.3.4 - - [t] "GET /a HTTP/1.1" 200 1"#;
    assert_eq!(url(apache, Field::Unused, Field::Detected).unwrap(), "/a");
    assert!(matches!(
        url(apache, Field::Detected, named("q")),
        Err(Error::NoNamedFields("--query-field"))
    ));
}

#[test]
fn only_the_first_columns_of_a_very_wide_table_are_looked_at() {
    let table = |before: usize, after: usize| {
        let row = |cell: &str, other: &str| {
            let before = format!("{other},").repeat(before);
            let after = format!(",{other}").repeat(after);
            format!("{before}{cell}{after}\n")
        };
        row("url", "note") + &row("/a", "x")
    };
    assert_eq!(urls(table(511, 2000)), ["/a"]);
    assert!(refusal(table(512, 0)).contains("--key-field"));
}

#[test]
fn a_time_column_of_durations_is_not_the_time_of_a_request() {
    let times = |text: &str| {
        let mut log = Log::open(text.as_bytes(), &Options::default()).unwrap();
        Vec::from_iter(std::iter::from_fn(|| {
            log.next_entry().unwrap()?;
            Some(log.current()?.1.time)
        }))
    };
    assert_eq!(times("url,time\n/a,0.2\n/b,0.1\n/c,3\n"), [None; 3]);
    assert_eq!(times("url,time\n/a,0.1\n/b,0.2\n"), [Some(100), Some(200)]);
    let both = "url,time,ts\n/a,9,1797933601\n/b,2,1797933600\n";
    assert_eq!(
        times(both),
        [Some(1_797_933_601_000), Some(1_797_933_600_000)]
    );
}

#[test]
fn a_json_line_of_very_many_or_very_deep_fields_is_read_or_skipped() {
    let fields: String = (0..20_000).map(|n| format!(r#","{n}":1"#)).collect();
    let wide = format!("{{\"url\":\"/a\"{fields}}}\n");
    assert_eq!(urls(wide.repeat(3)), ["/a"; 3]);

    let deep = format!("{}1{}\n", r#"{"":"#.repeat(20_000), "}".repeat(20_000));
    let (entries, summary) = read("{\"url\":\"/a\"}\n".repeat(9) + &deep);
    assert_eq!((entries.len(), summary.skipped_lines), (9, 1));
}
