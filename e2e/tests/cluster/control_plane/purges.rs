//! Purges that last, on nginx pods with volumes.

mod history;
mod quota;
mod shop;

use shop::Shop;

use hitlane_e2e::{scenario, testbed::Fetch, until_true};
use hitlane_routing::purge::PurgeRecord;
use hitlane_xds::Undelivered;

use super::*;

#[scenario("journal")]
fn own_node_a_member_that_was_gone_or_not_ready_is_held_back_until_it_is_purged(
    s: &Scenario,
) -> Result<()> {
    let shop = Shop::start(s, 2)?;
    let client = &shop.stack.clients[0];
    let object = shop.object_of("varnish-1")?;
    let purge = || {
        // nginx says 404 unless the member that stands in has the object.
        client.fetch(Fetch::object(object))?;
        client
            .fetch(Fetch::new("PURGE", &format!("/objects/{object}")).header("x-token", "hunter2"))
    };
    let await_member = |version: u64| {
        until("the member serves again", || {
            for client in &shop.stack.clients {
                let answer = client.fetch(Fetch::object(object))?;
                assert_eq!(answer.body, format!("/objects/{object} version {version}"));
                ensure!(answer.server() == Some("varnish-1"));
            }
            Ok(())
        })
    };

    s.scale("statefulsets", "varnish", 1)?;
    until_true("its pod is gone", || {
        Ok(s.get("contentpools", "varnish")?["status"]["servers"] == 1)
    })?;
    let version = shop.stack.origin.change()?;
    until("the sidecar knows", || {
        let answer = purge()?;
        ensure!(
            answer.status == 200 && answer.body.contains(r#""absent":["varnish-1"]"#),
            "{answer:?}"
        );
        Ok(())
    })?;
    shop.set(1, "busy", true)?;
    s.scale("statefulsets", "varnish", 2)?;
    let pods = s.ready_pods("app=varnish", 2)?;
    let direct = Fetch::object(object).via(&format!("http://{}", api::address(&pods[1], 8080)?));
    ensure!(
        client.fetch(direct)?.body.ends_with("version 0"),
        "its volume is empty"
    );
    until("status says why it is held back", || {
        let status = crate::plugin::text(s, &["status"])?;
        let words = [
            "HeldBack",
            "purges queued: 1",
            "responds to the replay with 503",
        ];
        ensure!(words.iter().all(|it| status.contains(it)), "{status}");
        Ok(())
    })?;
    let replicas = replicas()?;
    let labels = format!(
        r#"{{pool="{0}/varnish",namespace="{0}",members="present"}}"#,
        s.namespace()
    );
    ensure!(metric(&replicas[0], &format!("hitlane_pool_queued_purges{labels}"))? == 1.0);
    ensure!(
        metric(
            &replicas[0],
            &format!("hitlane_pool_queued_purge_age_seconds{labels}")
        )? > 0.0
    );
    let mut seen = s.kubectl(&[
        "get",
        "contentpools,cacheservers,events,secrets,configmaps",
        "-o",
        "yaml",
    ])?;
    seen += &s.kubectl(&["logs", "-l", "app=client", "--all-containers", "--tail=-1"])?;
    seen += &release::kubectl(&["logs", "-l", release::OPERATOR_PODS, "--tail=-1"])?;
    ensure!(
        seen.contains("held back") && !seen.contains("hunter2") && !seen.contains("kind: Secret")
    );
    shop.set(1, "busy", false)?;
    await_member(version)?;

    shop.set(1, "busy", true)?;
    shop.set(1, "unready", true)?;
    s.await_phase("varnish-1", "Down")?;
    let version = shop.stack.origin.change()?;
    let answer = purge()?;
    ensure!(answer.status == 202, "{answer:?}");
    shop.set(1, "unready", false)?;
    s.ready_pods("app=varnish", 2)?;
    shop.set(1, "busy", false)?;
    await_member(version)?;

    let forged = [PurgeRecord {
        request: b"PURGE / HTTP/1.1\r\nHost: a\r\n\r\n".as_slice().into(),
        is_authorized: true,
        settled: Vec::new(),
        age: 0,
    }];
    for replica in &replicas {
        let hand_over = |namespace| {
            let token = token(namespace, &["--audience=hitlane.dev"])?;
            let mut probe = Probe::start(s, replica, &token, TrafficReport::default())?;
            anyhow::Ok(probe.runtime.block_on(probe.journal.hand_over(&forged)))
        };
        let stranger = hand_over("default")?;
        ensure!(
            matches!(stranger, Err(Undelivered::Refused(_))),
            "{stranger:?}"
        );
        until("a client of the pool's own is heard", || {
            Ok(hand_over(s.namespace())??)
        })?;
    }
    Ok(())
}
