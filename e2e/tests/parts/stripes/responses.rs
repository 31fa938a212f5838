//! A client gets what one cache would have given it.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use hitlane_e2e::{command::output, sandboxed};

use super::{
    STRIPE, download, nginx_by_hand, start, varnish_by_hand, varnish_that_does, varnish_with,
};
use crate::fill::on_both_caches;
use crate::pool::{Pool, Start, address};
use crate::web::{Answer, ask};

on_both_caches!(in stripes:
    every_read_gets_what_one_cache_gives,
    a_small_object_takes_one_request,
    an_origin_that_is_unfit_is_read_unstriped,
    stripes_expire_with_their_object,
    no_url_passes_for_a_stripe,
);

/// All but those that differ between two responses of one cache, or name the member.
fn headers(response: &Answer) -> BTreeMap<&str, &[u8]> {
    let apart = [
        "date",
        "age",
        "via",
        "x-varnish",
        "x-cache",
        "connection",
        "hitlane-server",
    ];
    let all = (response.headers.iter()).map(|(name, value)| (name.as_str(), value.as_bytes()));
    all.filter(|(name, _)| !apart.contains(name)).collect()
}

/// Compares the pool with the cache at `one`, on files of every kind of length.
fn compare(pool: &Pool, files: &super::Files, one: &str, with_headers: bool) -> Result<()> {
    for length in [1, 1000, STRIPE, STRIPE + 1, 3 * STRIPE, 9 * STRIPE + 77] {
        let path = &format!("/f{length}");
        let text = files.put(path, 1, length)?;
        download(one, path, &text)?;
        let known = ask(one, "HEAD", path, &[])?;
        let tag = known.header("etag")?;
        let date = known.header("last-modified")?;
        let weak = format!("W/{tag}");
        let later = "Mon, 01 Jan 2024 00:00:00 GMT";
        let places = [0, 5, STRIPE - 1, STRIPE, 2 * STRIPE + 9, length - 1, length];
        let mut ranges = vec!["bytes=0-0".to_owned(), "bytes=0-99999999".into()];
        for at in places {
            ranges.extend([format!("bytes={at}-"), format!("bytes=-{}", at + 1)]);
            ranges.extend([10, STRIPE].map(|more| format!("bytes={at}-{}", at + more)));
        }
        let mut cases: Vec<Vec<(&str, &str)>> = vec![vec![]];
        cases.extend(ranges.iter().map(|range| vec![("range", range.as_str())]));
        let last = format!("bytes={}-", length - 1);
        for condition in [
            ("if-none-match", tag.as_str()),
            ("if-none-match", "\"other\""),
            ("if-modified-since", &date),
            ("if-modified-since", later),
            ("if-match", &tag),
            ("if-match", "\"other\""),
            ("if-range", &tag),
            ("if-range", &weak),
            ("if-range", &date),
            ("if-range", "\"other\""),
            ("hitlane-stripe-step", "refresh"),
        ] {
            cases.extend([vec![condition], vec![condition, ("range", &last)]]);
        }
        for (case, method) in cases.iter().flat_map(|it| [(it, "GET"), (it, "HEAD")]) {
            let ours = ask(pool.front(), method, path, case)?;
            let theirs = ask(one, method, path, case)?;
            let what = format!(
                "{method} {path} {case:?}: {} {:?}\nfor {} {:?}",
                ours.status, ours.headers, theirs.status, theirs.headers
            );
            ensure!(ours.status == theirs.status, "{what}");
            if ours.status == 416 {
                ensure!(
                    ours.header("content-range")? == format!("bytes */{length}"),
                    "{what}"
                );
            } else {
                ensure!(ours.body == theirs.body, "another body: {what}");
                ensure!(
                    !with_headers || headers(&ours) == headers(&theirs),
                    "{what}"
                );
            }
        }
        // Once for the pool, and once for the one cache.
        files.ensure_sent(path, 2 * length)?;
    }
    let text = files.put("/empty", 1, 0)?;
    download(pool.front(), "/empty", &text)
}

fn every_read_gets_what_one_cache_gives(member: Start) -> Result<()> {
    let (files, pool) = start(member)?;
    let _one = match ask(&address(0), "GET", "/mark", &[])?.header("x-varnish") {
        Ok(_) => varnish_with("one", &address(9), "")?,
        Err(_) => nginx_by_hand("one", &address(9), None)?,
    };
    compare(&pool, &files, &address(9), true)?;
    ensure!(pool.metric("striped_downloads_total", "")? > 50);

    let text = files.put("/h2", 1, 20 * STRIPE)?;
    let curl = format!(
        "curl -sS --http2-prior-knowledge http://{}/h2",
        pool.front()
    );
    ensure!(output(&curl)?.trim_end() == text.trim_end());
    Ok(())
}

#[sandboxed]
fn caches_that_are_set_up_by_hand_give_the_same() -> Result<()> {
    let (files, mut pool) = start(|name, at| nginx_by_hand(name, at, Some("256k")))?;
    let one = nginx_by_hand("one", &address(9), None)?;
    compare(&pool, &files, &address(9), true)?;

    drop(one);
    std::fs::write(crate::sandbox::path("sent.txt"), "")?;
    (0..4).try_for_each(|n| pool.run(n, varnish_by_hand))?;
    let _one = varnish_with("one", &address(9), "")?;
    compare(&pool, &files, &address(9), false)
}

fn a_small_object_takes_one_request(member: Start) -> Result<()> {
    let (files, pool) = start(member)?;
    files.put("/small", 1, 5000)?;
    let ranges = ["bytes=10-20", "bytes=-7", "bytes=4000-"].map(|it| vec![("range", it)]);
    for case in [&[vec![]][..], &ranges].concat() {
        ensure!(
            ask(pool.front(), "GET", "/small", &case)?
                .status
                .is_success()
        );
    }
    ensure!(ask(pool.front(), "GET", "/missing", &[])?.status == 404);
    let each = (0..4).map(|n| pool.metric("member_requests_total", &format!("m{n}")));
    ensure!(each.flatten().sum::<u64>() == 5);
    ensure!(files.sent("/small")? == (1, 5000) && !files.has_seen_stripe_headers()?);
    Ok(())
}

fn an_origin_that_is_unfit_is_read_unstriped(member: Start) -> Result<()> {
    let (files, pool) = start(member)?;
    let length = 8 * STRIPE;
    let fallbacks = |reason| pool.metric("stripe_fallbacks_total", reason);
    for (reason, wasted) in [("no_ranges", 0), ("no_validator", STRIPE)] {
        let path = &format!("/{reason}");
        let text = files.put(path, 1, length)?;
        (0..3).try_for_each(|_| download(pool.front(), path, &text))?;
        let part = ask(pool.front(), "GET", path, &[("range", "bytes=1000000-")])?;
        let start = if part.status == 206 { 1_000_000 } else { 0 };
        ensure!(
            part.body == text[start..] && fallbacks(reason)? == 4,
            "{reason}"
        );
        files.ensure_sent(path, length + wasted)?;
    }

    let text = files.put("/compressed", 1, length)?;
    let curl = format!("curl -sS --compressed http://{}/compressed", pool.front());
    for _ in 0..2 {
        ensure!(output(&curl)?.trim_end() == text.trim_end());
    }
    ensure!(fallbacks("compressed")? == 2 && files.sent("/compressed")?.0 == 1);

    let text = files.put("/file", 1, length)?;
    // Varnish refuses several ranges.
    let several = ask(
        pool.front(),
        "GET",
        "/file",
        &[("range", "bytes=0-15,32-47")],
    )?;
    ensure!(
        (several.body.contains(&text[32..48]) || several.status == 416)
            && fallbacks("several_ranges")? == 1
    );
    let signature =
        "AWS4-HMAC-SHA256 Credential=a, SignedHeaders=host;range;x-amz-date, Signature=b";
    let signed = [("range", "bytes=16-31"), ("authorization", signature)];
    ensure!(ask(pool.front(), "GET", "/file", &signed)?.body == text[16..32]);
    ensure!(fallbacks("signed_range")? == 1 && pool.metric("striped_downloads_total", "")? == 0);
    Ok(())
}

fn stripes_expire_with_their_object(member: Start) -> Result<()> {
    let (files, pool) = start(member)?;
    download(pool.front(), "/brief", &files.put("/brief", 1, 8 * STRIPE)?)?;
    let text = files.put("/brief", 2, 6 * STRIPE)?;
    hitlane_e2e::until("the new version is served", || {
        download(pool.front(), "/brief", &text)
    })?;
    // Varnish revalidates these.
    std::thread::sleep(std::time::Duration::from_secs(3));
    (0..2).try_for_each(|_| download(pool.front(), "/brief", &text))
}

fn no_url_passes_for_a_stripe(member: Start) -> Result<()> {
    let (files, pool) = start(member)?;
    let text = files.put("/app", 1, 100)?;
    for n in 0..4 {
        download(&address(n), "/appbytes=0-262143", "mark")?;
    }
    download(pool.front(), "/app", &text)
}

#[sandboxed]
fn what_varnish_unpacks_or_assembles_is_not_joined_from_stripes() -> Result<()> {
    let esi = r#"if (bereq.url == "/page") { set beresp.do_esi = true; unset beresp.http.ETag; }"#;
    let (files, mut pool) = start(super::varnish)?;
    for n in 0..4 {
        pool.stop(n)?;
        let cache = varnish_that_does(&format!("m{n}"), &address(n), esi)?;
        pool.processes.insert(n, cache);
    }
    let text = files.put("/text", 1, 16 * STRIPE)?;
    let folder = crate::sandbox::path("files").display().to_string();
    output(&format!("gzip -1 {folder}/text"))?;
    std::fs::rename(format!("{folder}/text.gz"), format!("{folder}/packed"))?;
    download(pool.front(), "/packed", &text)?;
    ensure!(pool.metric("stripe_fallbacks_total", "compressed")? == 1);

    let page = |part: &str| format!("<p>{part}{}", &text[..2 * STRIPE]);
    crate::sandbox::write("files/page", &page(r#"<esi:include src="/mark"/>"#))?;
    (0..2).try_for_each(|_| download(pool.front(), "/page", &page("mark")))
}
