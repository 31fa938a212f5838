//! What users' own VCL and directives do, beside Hitlane's.

use super::*;

fn body(tier: &Tier, path: &str, headers: &[(&str, &str)]) -> Result<String> {
    Ok(ask(tier.pool.front(), "GET", path, headers)?.body)
}

/// Each purge must remove the object at its path, and leave `/kept`.
fn each_removes(tier: &Tier, purges: &[(&str, &str, &str)]) -> Result<()> {
    let pool = &tier.pool;
    for (path, target, tag) in purges {
        get_all(pool.front(), &[path, "/kept"])?;
        let before = pool.site.fetches_under("/");
        get(pool.front(), path)?;
        let tags = Vec::from_iter((!tag.is_empty()).then_some(("surrogate-key", *tag)));
        let purged = ask(pool.front(), "PURGE", target, &tags)?;
        get_all(pool.front(), &[path, path, "/kept"])?;
        let again = pool.site.fetches_under("/") - before;
        ensure!(
            again == 1,
            "{again} fetches after {target} {tag}: {purged:?}"
        );
    }
    Ok(())
}

#[sandboxed]
fn a_subrequest_or_an_error_page_never_has_its_pages_key() -> Result<()> {
    let config = "proxy_intercept_errors on; error_page 503 /sorry;
        location /api/ { auth_request /_auth; }
        location = /_auth { internal; if ($http_x_visitor != ann) { return 401; } }
        location /ssi/ { ssi on; }
        location /old/ { rewrite ^/old/(.*) /new/$1 break; }";
    let tier = Tier::start(NGINX, config, "")?;
    let (site, front) = (&tier.pool.site, tier.pool.front());
    for (path, text) in [
        ("/api/q", "secret"),
        ("/ssi/page", r#"[<!--# include virtual="/part" -->]"#),
        ("/part", "part"),
        ("/sorry", "sorry"),
        ("/flaky", "real"),
        ("/new/a", "plain"),
    ] {
        site.define(path, page(text, 3600));
    }
    for _ in 0..2 {
        ensure!(body(&tier, "/api/q", &[("x-visitor", "ann")])? == "secret");
        ensure!(ask(front, "GET", "/api/q", &[])?.status == 401);
        ensure!(body(&tier, "/ssi/page", &[])? == "[part]");
        ensure!(
            body(&tier, "/old/a%3Fb", &[])? != "plain" && body(&tier, "/old/a?b", &[])? == "plain"
        );
    }
    ensure!(site.fetches(HOST, "/api/q") == 1 && site.fetches(HOST, "/part") == 1);
    (0..2).try_for_each(|n| get(&address(n), "/sorry").map(drop))?;
    site.set_down(true);
    ensure!(body(&tier, "/flaky", &[])? == "sorry");
    site.set_down(false);
    ensure!(body(&tier, "/flaky", &[])? == "real");
    Ok(())
}

#[sandboxed]
fn an_included_file_or_an_if_hides_none_of_our_directives() -> Result<()> {
    let config = "location /blog/ { include skip.conf; if ($arg_cors) { add_header Access-Control-Allow-Origin *; } }
        ### skip.conf
        proxy_pass http://origin; proxy_set_header X-Real-IP $remote_addr;
        proxy_cache_bypass $arg_fresh; proxy_no_cache $arg_fresh;";
    let tier = Tier::start(NGINX, config, "")?;
    tier.pool.site.define("/blog/a", page("for COOKIE", 3600));
    ensure!(body(&tier, "/blog/a", &[("cookie", "ann")])? == "for ann");
    ensure!(body(&tier, "/blog/a", &[])? == "for " && tier.pool.site.fetches(HOST, "/blog/a") == 2);
    get(tier.pool.front(), "/blog/a?cors=1")?
        .header("x-cache")
        .map(drop)
}

#[sandboxed]
fn no_location_keeps_a_purge_from_nginxs_objects() -> Result<()> {
    let config = "location = / { proxy_cache off; }
        location /read/ { limit_except GET { deny all; } }
        location /old/ { rewrite ^/old/(.*) /new/$1 break; }
        location /maybe/ { if ($arg_a) { rewrite ^ /other break; } }";
    let tier = Tier::start(NGINX, config, "")?;
    tier.pool
        .site
        .define("/tagged", with_header("surrogate-key", "sale"));
    let purges = [
        ("/tagged", "/", "sale"),
        ("/read/1", "/read/1", ""),
        ("/old/1", "/old/1", ""),
        ("/old/2", "/old/*", ""),
    ];
    each_removes(&tier, &purges)?;
    for pause in [0, 1] {
        let version = get(tier.pool.front(), "/maybe/1?a=1")?.version()?;
        tier.pool.site.change(HOST, "/other");
        sleep(Duration::from_secs(pause));
        ask(tier.pool.front(), "PURGE", "/maybe/1?a=1", &[])?;
        ensure!(
            get(tier.pool.front(), "/maybe/1?a=1")?.version()? > version,
            "after {pause} s"
        );
    }
    Ok(())
}

#[sandboxed]
fn a_reload_that_fails_after_its_test_is_refused() -> Result<()> {
    let config = |key| {
        format!(
            "add_header X-Edit {key};\n### http.conf\nlimit_req_zone ${key} zone=z:1m rate=9r/s;"
        )
    };
    let tier = Tier::start(NGINX, &config("host"), "")?;
    tier.configure(&config("uri"))?;
    until_true("it is refused", || {
        Ok(written("agents.log")?.contains("while previously it used"))
    })?;
    ensure!(get(tier.pool.front(), "/")?.header("x-edit")? == "host");
    Ok(())
}

#[sandboxed]
fn varnish_purges_whatever_the_vcl_rewrites_or_tags() -> Result<()> {
    let vcl = r#"sub vcl_recv {
          if (req.method != "GET" && req.method != "PURGE") { return (synth(405)); }
          if (req.url ~ "^/folders/" && req.url ~ "/$") { set req.url = req.url + "index.html"; }
          set req.url = regsub(req.url, "^/alias/", "/real/");
        }
        sub vcl_backend_fetch {
          if (bereq.url ~ "^/assets/") { set bereq.http.Host = "bucket"; set bereq.url = "/v2" + bereq.url; }
        }
        sub vcl_backend_response {
          if (bereq.url == "/early") { set beresp.http.xkey = "early"; return (deliver); }
          if (bereq.url == "/late") { set beresp.http.xkey = "late"; }
        }"#;
    let purges = [
        ("/assets/1", "/assets/*", ""),
        ("/folders/1", "/folders/*", ""),
        ("/alias/1", "/real/*", ""),
        ("/real/2", "/alias/*", ""),
        ("/alias/3", "/real/3", ""),
        ("/early", "/", "early"),
        ("/late", "/", "late"),
    ];
    each_removes(&Tier::start(VARNISH, vcl, "")?, &purges)
}

#[sandboxed]
fn a_vcl_with_its_own_purge_and_grace_keeps_them() -> Result<()> {
    let vcl = r#"sub vcl_recv { if (req.method == "PURGE") { return (purge); } }
        sub vcl_backend_response { set beresp.grace = 0s; }"#;
    let tier = Tier::start(VARNISH, vcl, "")?;
    each_removes(&tier, &[("/a/1", "/a/1", ""), ("/a/2", "/a/*", "")])?;
    tier.pool
        .site
        .define("/price", Object::default().lifetime(1));
    get(tier.pool.front(), "/price")?;
    sleep(Duration::from_millis(1500));
    tier.pool.site.set_down(true);
    ensure!(ask(tier.pool.front(), "GET", "/price", &[])?.status == 503);
    Ok(())
}

#[sandboxed]
fn slow_a_prefix_over_many_responses_that_were_not_stored_takes_no_others() -> Result<()> {
    let tier = Tier::start(NGINX, "location /api/ { proxy_cache_min_uses 99; }", "")?;
    get_all(
        tier.pool.front(),
        &Vec::from_iter((0..10_000).map(|n| format!("/api/{n}"))),
    )?;
    sleep(Duration::from_secs(30));
    each_removes(&tier, &[("/a", "/a*", "")])
}

#[sandboxed]
fn a_location_of_the_users_serves_stale_objects_too() -> Result<()> {
    let mut tier = Tier::start(
        NGINX,
        r#"location /static/ { set $hitlane_private ""; }"#,
        "",
    )?;
    tier.pool
        .site
        .define("/static/1", Object::default().lifetime(1));
    get(tier.pool.front(), "/static/1")?;
    tier.pool.site.change(HOST, "/static/1");
    sleep(Duration::from_millis(2100));
    tier.relays.clear();
    ensure!(get(tier.pool.front(), "/static/1")?.version()? == 0);
    Ok(())
}

#[sandboxed]
fn the_manuals_static_location_shares_nothing_of_one_visitors() -> Result<()> {
    let manual = include_str!("../../../../docs/tasks/managed.md");
    let block = manual
        .split("```")
        .find_map(|it| it.strip_prefix("nginx\n"));
    let tier = Tier::start(NGINX, block.unwrap_or_default(), "")?;
    let (front, site) = (tier.pool.front(), &tier.pool.site);
    site.define("/static/1", page("for COOKIE", 3600));
    for _ in 0..2 {
        ensure!(ask(front, "GET", "/static/1", &[("cookie", "ann")])?.body == "for ");
    }
    ensure!(site.fetches_under("/static/1") == 1);
    ask(
        front,
        "GET",
        "/static/2",
        &[("authorization", "Basic YTpi")],
    )?;
    get(front, "/static/2")?;
    ensure!(site.fetches_under("/static/2") == 2);
    Ok(())
}
