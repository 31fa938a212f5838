//! A journal that the API server refuses to store.

use hitlane_e2e::{scenario, until_true};

use super::*;

/// Forbids new Secrets in the operator's namespace, until it is dropped.
struct NoSecrets;

impl NoSecrets {
    fn impose() -> Result<Self> {
        let quota = release::kubectl(&["create", "quota", "no-secrets", "--hard=secrets=0"])
            .map(|_| Self)?;
        until_true("the quota is in force", || {
            let tried =
                release::kubectl(&["create", "secret", "generic", "any", "--dry-run=server"]);
            Ok(tried.is_err_and(|error| error.to_string().contains("exceeded quota")))
        })?;
        Ok(quota)
    }
}

impl Drop for NoSecrets {
    fn drop(&mut self) {
        release::kubectl(&["delete", "quota", "no-secrets"]).ok();
    }
}

#[scenario("nojournal")]
fn slow_exclusive_own_node_a_purge_that_cannot_be_stored_fails_and_the_cause_is_named(
    s: &Scenario,
) -> Result<()> {
    // A pool's first Secret is made with it, and no quota forbids an update.
    let quota = NoSecrets::impose()?;
    let shop = Shop::start(s, 2)?;
    let client = &shop.stack.clients[0];
    let object = shop.object_of("varnish-1")?;
    let purge = || client.fetch(Fetch::new("PURGE", &format!("/objects/{object}")));
    let await_reason = |reason, words| s.await_condition("varnish", "Purged", reason, words);

    // No purge is said to be queued that a restart of the operator would lose.
    shop.set(1, "busy", true)?;
    let version = shop.stack.origin.change()?;
    let response = purge()?;
    ensure!(response.status == 502, "{response:?}");
    await_reason("NoJournal", "no-secrets")?;
    crate::plugin::await_finding(s, "NoJournal", "varnish", "quota")?;
    let series = format!(
        r#"hitlane_pool_condition{{pool="{0}/varnish",namespace="{0}",condition="Purged"}}"#,
        s.namespace()
    );
    ensure!(metric(&replicas()?[0], &series)? == 0.0);

    // The operator recovers by itself.
    drop(quota);
    await_reason("HeldBack", "")?;
    // nginx says 404 unless the member that stands in has the object.
    client.fetch(Fetch::object(object))?;
    let response = purge()?;
    ensure!(response.status == 202, "{response:?}");
    shop.set(1, "busy", false)?;
    await_reason("Purged", "")?;
    ensure!(metric(&replicas()?[0], &series)? == 1.0);
    until_true("the member serves again", || {
        let response = client.fetch(Fetch::object(object))?;
        assert_eq!(
            response.body,
            format!("/objects/{object} version {version}")
        );
        Ok(response.server() == Some("varnish-1"))
    })
}
