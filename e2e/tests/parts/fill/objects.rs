//! A filled object is the one that its source stores, for the request that the client made.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hitlane_e2e::{sandboxed, until};

use super::{ensure_fetches, move_keys, nginx, on_both_caches, page, pair, zones};
use crate::cache;
use crate::pool::{AGENT, Pool, Start, address};
use crate::site::Object;
use crate::web::{HOST, ask, get, get_all, get_with, send};

on_both_caches!(
    a_copy_expires_with_its_source,
    a_page_is_filled_without_its_private_fragment,
    variants_ranges_and_conditionals_are_filled_whole,
    what_is_private_is_fetched_once_for_each_user,
    a_forced_refresh_reaches_the_origin,
);

fn a_copy_expires_with_its_source(member: Start) -> Result<()> {
    let mut pool = pair(member)?;
    // The VCL gives this path 8 s, whatever its headers say.
    let is_varnish = get(pool.front(), "/")?.header("x-varnish").is_ok();
    let lifetime = if is_varnish { 3600 } else { 8 };
    pool.site
        .define("/brief", Object::default().lifetime(lifetime));
    get(pool.front(), "/brief")?;
    let fetched = Instant::now();
    move_keys(&mut pool)?;
    sleep(Duration::from_secs(4).saturating_sub(fetched.elapsed()));
    let copy = get(pool.front(), "/brief")?;
    ensure!(copy.member()? == "m1");
    ensure_fetches(&pool, "/brief", 1)?;
    if is_varnish {
        ensure!(
            copy.header("x-terms")? == "33.000 44.000" && copy.header("age")?.parse::<u8>()? >= 4
        );
        ensure!(copy.headers.get_all("via").iter().count() == 1);
        ensure!(copy.headers.get_all("x-varnish").iter().count() == 1);
    }
    // With a lifetime of its own, it would be fresh until second 12.
    sleep(Duration::from_millis(9500).saturating_sub(fetched.elapsed()));
    get(pool.front(), "/brief")?;
    until("it is fetched again", || ensure_fetches(&pool, "/brief", 2))
}

fn a_page_is_filled_without_its_private_fragment(member: Start) -> Result<()> {
    let mut pool = pair(member)?;
    let text = r#"<p><esi:include src="/personal"/><!--# include virtual="/personal" --></p>"#;
    pool.site.define("/page", page(text, 3600));
    pool.site.define("/personal", page("hello COOKIE", 0));
    let read = |pool: &Pool, user| {
        let page = get_with(pool.front(), "/page", &[("cookie", user)])?.body;
        ensure!(
            page.matches("hello").count() == 1 && page.contains(&format!("hello {user}")),
            "{page}"
        );
        Ok(())
    };
    read(&pool, "u=1")?;
    move_keys(&mut pool)?;
    read(&pool, "u=2")?;
    read(&pool, "u=3")?;
    ensure_fetches(&pool, "/page", 1)?;
    ensure_fetches(&pool, "/personal", 3)?;
    ensure!(pool.site.leaks() == 0);
    Ok(())
}

fn variants_ranges_and_conditionals_are_filled_whole(member: Start) -> Result<()> {
    let mut pool = pair(member)?;
    let large = Object::default().bytes(4 << 20);
    pool.site
        .define("/o/varies", Object::default().varies(true));
    pool.site.define("/o/large", large);
    let language = |pool: &Pool, language: &str| {
        let answer = get_with(pool.front(), "/o/varies", &[("accept-language", language)])?;
        ensure!(language.starts_with(answer.record()?.1));
        Ok(())
    };
    let paths = ["/o/large", "/o/conditional", "/o/head", "/o/a%2Fb?q=%7B|"];
    get_all(pool.front(), &paths)?;
    ["en", "fr"].iter().try_for_each(|it| language(&pool, it))?;
    move_keys(&mut pool)?;

    ["fr", "en", "fr"]
        .iter()
        .try_for_each(|it| language(&pool, it))?;
    let part = get_with(pool.front(), paths[0], &[("range", "bytes=8-23")])?;
    ensure!(part.status == 206 && part.body.len() == 16);
    let unchanged = [("host", HOST), ("if-none-match", "\"0-\"")];
    ensure!(send(pool.front(), "GET", paths[1], &unchanged)?.status == 304);
    ensure!(ask(pool.front(), "HEAD", paths[2], &[])?.status == 200);
    for (path, bytes) in paths.into_iter().zip([4 << 20, 1024, 1024, 1024]) {
        let whole = get(pool.front(), path)?;
        ensure!(whole.body.len() == bytes && whole.version()? == 0);
        ensure!(
            !whole
                .headers
                .keys()
                .any(|name| name.as_str().starts_with("hitlane-fill"))
        );
    }
    ensure_fetches(&pool, "/o/", 6)?;
    language(&pool, "de")?;
    ensure_fetches(&pool, "/o/", 7)
}

fn what_is_private_is_fetched_once_for_each_user(member: Start) -> Result<()> {
    let pool = zones(member, 1)?;
    let private = page("hello COOKIE", 0);
    let with_cookie = Object {
        lifetime: 3600,
        headers: vec![("set-cookie", "s=1".into())],
        ..private.clone()
    };
    for (path, object) in [
        ("/personal/a", &private),
        ("/personal/b", &with_cookie),
        ("/account", &private),
    ] {
        pool.site.define(path, object.clone());
        for user in 0..9 {
            let cookie = format!("u={user}");
            let answer = get_with(
                &pool.sidecars[user % 3].address,
                path,
                &[("cookie", &cookie)],
            )?;
            ensure!(answer.body == format!("hello {cookie}"), "{answer:?}");
        }
        ensure_fetches(&pool, path, 9)?;
    }
    // Once it is known to be uncacheable, it no longer goes by way of another zone.
    let crossed = pool.fills("fetched")?;
    ensure!(
        (1..=4).contains(&crossed),
        "{crossed} went through the owner"
    );
    Ok(())
}

fn a_forced_refresh_reaches_the_origin(member: Start) -> Result<()> {
    let mut pool = pair(member)?;
    get(pool.front(), "/refreshed")?;
    move_keys(&mut pool)?;
    pool.site.change(HOST, "/refreshed");
    let answer = get_with(pool.front(), "/refreshed", &[("cache-control", "no-cache")])?;
    ensure!(answer.version()? == 1);
    Ok(())
}

#[sandboxed]
fn header_names_keep_their_spelling() -> Result<()> {
    let mut pool = pair(nginx)?;
    let headers = vec![("x-amz-meta-build-id", "7".into())];
    pool.site
        .define("/spelt", Object::default().headers(headers));
    get(pool.front(), "/spelt")?;
    move_keys(&mut pool)?;
    let mut stream = TcpStream::connect(pool.front())?;
    let mut text = String::new();
    write!(
        stream,
        "GET /spelt HTTP/1.1\r\nHost: {HOST}\r\nConnection: close\r\n\r\n"
    )?;
    stream.read_to_string(&mut text)?;
    ensure!(text.contains("\nx-amz-meta-build-id: 7"), "{text}");
    ensure_fetches(&pool, "/spelt", 1)
}

#[sandboxed]
fn https_members_fill() -> Result<()> {
    let https: Start = |name, at| cache::nginx(name, at, &cache::listen_with_tls(at));
    let pem = cache::certificate()?;
    let spec = format!("{{fill: {{}}, tls: {{serverName: cache.test, caPem: {pem}}}}}");
    let mut pool = Pool::new(&spec, AGENT)?.with(https, 1, 1)?;
    pool.run(1, https)?;
    get(pool.front(), "/secure")?;
    move_keys(&mut pool)?;
    ensure!(get(pool.front(), "/secure")?.member()? == "m1");
    ensure!(get(&address(1), "/secure").is_err(), "it speaks plain HTTP");
    ensure_fetches(&pool, "/secure", 1)
}
