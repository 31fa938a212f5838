//! Keys, cache files, and what is read from nginx.conf.

use hitlane_caches::nginx::file::{FileHead, Mark, Unreadable, id_of, name_of};
use hitlane_caches::nginx::{Block, Config, Fill, Key, Setup};
use hitlane_routing::fill::{Outcome, RequestHead, Url};
use hitlane_testkit::seeded;
use proptest::{prelude::*, sample::Index};

const KEY: &[u8] = b"shop.test/a";
const RESPONSE: &str = "HTTP/1.1 200 OK\r\nETag: \"1\"\r\n\r\n";

fn key(text: &str) -> Key {
    text.parse().unwrap()
}

/// As `ngx_http_file_cache_set_header` writes it. `variant` is what nginx hashes of a request for `vary`.
fn file(response: &str, vary: &str, variant: &str) -> Vec<u8> {
    let mut bytes = [
        &[0; 336][..],
        b"\nKEY: ",
        KEY,
        b"\n",
        response.as_bytes(),
        b"body",
    ]
    .concat();
    let end = bytes.len() as u16 - 4;
    let mut put = |at: usize, part: &[u8]| bytes[at..][..part.len()].copy_from_slice(part);
    put(0, &5_u64.to_ne_bytes());
    put(8, &1600_u64.to_ne_bytes());
    put(40, &1000_u64.to_ne_bytes());
    put(54, &(end - response.len() as u16).to_ne_bytes());
    put(56, &end.to_ne_bytes());
    if !vary.is_empty() {
        put(187, &[&[vary.len() as u8], vary.as_bytes()].concat());
        put(316, &name_of(&[&name_of(KEY), variant.as_bytes()].concat()));
    }
    bytes
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn no_damaged_file_panics(at in 0..400_usize, byte: u8, end: Index) {
        let mut bytes = file(RESPONSE, "A", "a:\r\n");
        bytes.resize(400, 0);
        bytes[at] = byte;
        for length in [400, end.index(400)] {
            _ = FileHead::read(&bytes[..length]).map(|it| (it.mark(), it.object()));
        }
    }

    #[test]
    fn no_configuration_panics(text in "(proxy_cache_(key|path) |[ ;{}#'\"$é\\\\\n/a]){0,12}") {
        Setup::find(&[text]);
    }
}

#[test]
fn every_key_of_a_url_starts_with_its_stem_from_the_path_on() {
    let url = Url::new(b"shop.test", b"/a//b?c");
    // With whether the stem is known to end there, and whether the URL can be read back.
    for (text, stored, stem, is_exact, is_plain) in [
        (
            "$host$request_uri",
            "shop.test/a//b?c",
            "/a//b?c",
            true,
            true,
        ),
        (
            "$scheme://$host$request_uri",
            "https://shop.test/a//b?c",
            "/a//b?c",
            true,
            true,
        ),
        (
            "$scheme$request_method$host$request_uri",
            "httpGETshop.test/a//b?c",
            "/a//b?c",
            true,
            true,
        ),
        (
            "${host}$uri$is_args$args",
            "shop.test/a/b?c",
            "/a/b?c",
            true,
            false,
        ),
        ("$uri$slice_range", "/a/bbytes=0-99", "/a/b", true, false),
        (
            "$host$request_uri $cookie_user",
            "shop.test/a//b?c jo",
            "/a//b?c ",
            true,
            false,
        ),
        (
            "$host$request_uri$cookie_user",
            "shop.test/a//b?cjo",
            "/a//b?c",
            false,
            false,
        ),
        (
            "$made_elsewhere",
            "https://shop.test/a//b?c",
            "/a//b?c",
            false,
            false,
        ),
    ] {
        let (key, stored) = (key(text), stored.as_bytes());
        let rest = key.rest(stored);
        assert_eq!(key.stem(&url), stem.as_bytes(), "{text}");
        assert!(rest.starts_with(stem.as_bytes()), "{text}");
        assert!(rest.starts_with(&key.stem_of_prefix(&Url::new(b"shop.test", b"/a/"))));
        assert_eq!(
            key.stem_length(rest),
            is_exact.then_some(stem.len()),
            "{text}"
        );
        assert_eq!(key.url(stored), is_plain.then(|| url.clone()), "{text}");
    }
}

#[test]
fn a_key_is_of_a_site_unless_it_names_another() {
    let stored = ["httpShop.Test/a", "www.shop.test/a", "other.test/a"];
    let are_of_site = |text| stored.map(|it| key(text).is_of_site(it.as_bytes(), b"shop.test"));
    assert_eq!(are_of_site("$scheme$host$uri"), [true, false, false]);
    assert_eq!(are_of_site("$uri"), [true; 3]);
}

#[test]
fn a_file_is_read_only_whole_and_in_the_known_format() {
    let bytes = file(RESPONSE, "", "");
    let head = FileHead::read(&bytes).unwrap();
    assert_eq!((head.expiry, head.date, &*head.key), (1600, 1000, KEY));
    assert_eq!(head.response, RESPONSE.as_bytes());
    let end = head.response_at.end as usize;
    assert_eq!(&bytes[end..], b"body");
    assert_eq!(id_of(&name_of(b"abc")), 0x9001_5098_3cd2_4fb0);
    for (version, length, why) in [
        (0_u64, end, Unreadable::Damaged),
        (6, end, Unreadable::OtherFormat),
        (5, 335, Unreadable::Damaged),
        (5, end - 1, Unreadable::Longer(end)),
    ] {
        let bytes = [&version.to_ne_bytes(), &bytes[8..length]].concat();
        assert_eq!(FileHead::read(&bytes).unwrap_err(), why);
    }
}

#[test]
fn a_request_for_another_variant_is_sent_to_that_ones_file() {
    let of = |variant| FileHead::read(&file(RESPONSE, "Accept-Encoding, A", variant)).unwrap();
    let (own, other) = (
        "accept-encoding:gzip,br\r\na:1\r\n",
        "accept-encoding:\r\na:2\r\n",
    );
    let request =
        |lines: &str| RequestHead::of(&Url::new(b"shop.test", b"/a")).with(lines.as_bytes());
    let name = name_of(&[&name_of(KEY), other.as_bytes()].concat());
    assert_eq!(
        of(own).other_variant(&request("A: 1\r\nAccept-Encoding: gzip, br\r\n")),
        None
    );
    assert_eq!(of(own).other_variant(&request("A: 2\r\n")), Some(name));
    assert_eq!(of(own).object().subject, of(other).object().subject);
    assert_ne!(of(own).object(), of(other).object());
    let plain = FileHead::read(&file(RESPONSE, "", "")).unwrap();
    assert_eq!(plain.other_variant(&request("A: 2\r\n")), None);
}

#[test]
fn a_fills_mark_is_found_until_it_is_finished() {
    let mark = Mark {
        subject: 1,
        expiry: 2,
        date: 3,
        stamp: 4,
        url: 5,
        source: 6.into(),
    };
    let value = mark.value(Outcome::Stored);
    let mut bytes = file(
        &format!("HTTP/1.1 200 OK\r\nHitlane-Fill: {value}\r\n\r\n"),
        "",
        "",
    );
    let head = FileHead::read(&bytes).unwrap();
    let (found, at) = head.mark().unwrap();
    assert_eq!((found, head.is_filled()), (mark, false));
    bytes[at as usize..][..Mark::FINISHED.len()].copy_from_slice(Mark::FINISHED);
    let head = FileHead::read(&bytes).unwrap();
    assert_eq!((head.mark(), head.is_filled()), (None, true));
}

#[test]
fn a_setup_is_found_only_with_one_key_and_one_folder() {
    let path = "http { proxy_cache_path /var/c keys_zone=c:1m; }";
    for (text, expected) in [
        (
            "location /{proxy_cache_key ${host}$uri;}",
            Some("${host}$uri"),
        ),
        (
            "proxy_cache_key \"$host;#$uri $a\";",
            Some("$host;#$uri $a"),
        ),
        (
            "# proxy_cache_key $a;\nproxy_cache_key '$uri'; proxy_cache_key $uri;",
            Some("$uri"),
        ),
        ("", None),
        ("proxy_cache_key $uri; proxy_cache_key $host$uri;", None),
        ("proxy_cache_key $proxy_host$uri;", None),
        ("proxy_cache_key $uri; proxy_cache_path /var/d;", None),
    ] {
        let expected = expected.map(|text| Setup {
            key: key(text),
            folder: "/var/c".into(),
            zone: Some("c".into()),
        });
        assert_eq!(Setup::find(&[path.into(), text.into()]), expected, "{text}");
    }
    assert_eq!(
        Setup::find(&["proxy_cache_path c; proxy_cache_key $uri;".into()]),
        None
    );
}

#[test]
fn the_agent_reads_back_the_setup_that_nginx_was_given() {
    let setup = Setup {
        key: key("\"$host $uri;\""),
        folder: "/var/my cache".into(),
        zone: Some("my-zone".into()),
    };
    let fill = Some(Fill {
        agent: "127.0.0.1:9000".parse().unwrap(),
        secret: "secret".into(),
        setup: Some(setup.clone()),
    });
    let text = Config {
        fill,
        stripe_size: None,
    }
    .render(&[Block::Http])
    .unwrap();
    let told = text
        .split(' ')
        .find_map(|word| Setup::decode(word.as_bytes()));
    assert_eq!(told, Some(setup));
}
