//! Purges reach every copy in real Varnish.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use hitlane_e2e::{Layout, Scenario, Stack, api, manifests, scenario, testbed::Fetch, until};
use serde_json::json;

#[scenario("purge")]
fn a_hot_object_that_is_purged_once_is_stale_nowhere(s: &Scenario) -> Result<()> {
    let stack = Stack::start(s, &Layout::default())?;
    let reader = &stack.clients[0];
    let purger = &stack.clients[1];
    until("the object is spread over all but its stand-in", || {
        let answers = reader.fetch_all(vec![Fetch::object(1); 200])?;
        let members: BTreeSet<_> = answers
            .iter()
            .filter_map(|answer| answer.server())
            .collect();
        ensure!(members.len() == 2, "it is on {members:?}");
        Ok(())
    })?;
    // A member with no keys still has its copy, and may come back.
    s.patch_member("varnish-2", json!({"drain": true}))?;
    stack.agreed_owners(2)?;

    let pods = s.list("pods", "app=varnish")?;
    let assert_every_copy_is = |version: u64| {
        for pod in &pods {
            let address = api::address(pod, 8080)?;
            let copy = reader.fetch(Fetch::object(1).via(&format!("http://{address}")))?;
            assert_eq!(copy.body, format!("/objects/1 version {version}"));
        }
        anyhow::Ok(())
    };
    // This gives the stand-in a copy too, as a failover would.
    assert_every_copy_is(0)?;
    let ban = Fetch::new("BAN", "/").header("x-ban-url", "^/objects/");
    for purge in [Fetch::new("PURGE", "/objects/1"), ban] {
        let version = stack.origin.change()?;
        assert_every_copy_is(version - 1)?;
        let answer = purger.fetch(purge)?;
        let lists_all = (0..3).all(|index| answer.body.contains(&format!("varnish-{index}")));
        assert!(answer.status == 200 && lists_all, "{answer:?}");
        assert_every_copy_is(version)?;
    }

    // The origin's pod refuses connections to this port.
    let closed = api::address(&s.list("pods", "app=origin")?[0], 9)?;
    s.apply(&[manifests::server("dead", "varnish", &closed.to_string())])?;
    until("an unreachable member makes the purge a failure", || {
        let answer = purger.fetch(Fetch::new("PURGE", "/objects/1"))?;
        ensure!(
            answer.status >= 500 && answer.body.contains("dead"),
            "{answer:?}"
        );
        Ok(())
    })
}
