//! `hitlane local`'s `/status`, and the commands that read it.

use serde_json::Value;

use super::*;
use crate::site::Object;

const ADMIN: &str = "127.0.0.1:15076";

/// What the command prints, and whether it succeeds.
fn plugin(words: &str) -> Result<(String, bool)> {
    let output = command::command(&format!("hitlane {words} --admin {ADMIN}")).output()?;
    Ok((String::from_utf8(output.stdout)?, output.status.success()))
}

#[sandboxed]
fn check_names_an_origin_that_fails_and_then_a_member_that_is_down() -> Result<()> {
    let mut pool = Pool::new("{}", "--admin 127.0.0.1:15076")?.with(NGINX, 3, 2)?;
    let first = get(pool.front(), "/objects/1")?.member()?;
    let route = plugin(&format!("route assets http://{HOST}/objects/1 -o json"))?.0;
    ensure!(
        serde_json::from_str::<Value>(&route)?["owner"] == first,
        "{route}"
    );
    until_true("all is well", || {
        Ok(plugin("check")?.0.contains("All is well"))
    })?;

    pool.site.set_down(true);
    let mut paths = 0..;
    let report = until("check fails", || {
        for path in paths.by_ref().take(30) {
            ask(pool.front(), "GET", &format!("/new/{path}"), &[])?;
        }
        get(pool.front(), "/objects/1")?;
        let (report, is_well) = plugin("check")?;
        ensure!(!is_well, "{report}");
        Ok(report)
    })?;
    ensure!(report.contains("OriginFailing"), "{report}");
    ensure!(plugin("status")?.0.contains("Unhealthy"));
    let list: Value = serde_json::from_str(&get(ADMIN, "/status")?.body)?;
    let kinds = Vec::from_iter((0..4).map(|it| &list["items"][it]["kind"]));
    ensure!(
        list["kind"] == "List"
            && kinds == ["ContentPool", "CacheServer", "CacheServer", "CacheServer"]
    );
    let ratio = list["items"][0]["status"]["errorRatio"].as_f64();
    ensure!((Some(0.9)..Some(0.98)).contains(&ratio), "{list}");

    pool.site.set_down(false);
    pool.stop(1)?;
    until("only the member is left to mend", || {
        owners(pool.front(), KEYS)?;
        let (report, is_well) = plugin("check")?;
        ensure!(
            is_well && report.contains("CacheServer default/m1: It is down"),
            "{report}"
        );
        Ok(())
    })
}

#[sandboxed]
fn a_long_poll_on_a_quiet_pool_brings_the_origin_no_probe() -> Result<()> {
    let pool = Pool::filling(NGINX, 3, 1)?;
    let poll = Object::default().lifetime(0).delay(Duration::from_secs(12));
    pool.site.define("/poll", poll);
    get(pool.front(), "/poll")?;
    ensure!(pool.site.fetches_under("/") == 1);
    Ok(())
}
