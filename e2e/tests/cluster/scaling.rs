//! Changes of membership under load.

use anyhow::Result;
use hitlane_e2e::{Layout, Scenario, Stack, scenario, testbed::Load, until};

#[scenario("scale")]
fn scaling_out_and_in_fails_no_get_and_moves_only_the_keys_that_must(s: &Scenario) -> Result<()> {
    let stack = Stack::start(s, &Layout::default().caches(4).clients(3))?;
    let of_four = stack.agreed_owners(4)?;
    stack.start_load(&Load::default())?;

    s.scale("statefulsets", "varnish", 6)?;
    s.settled("varnish", 6)?;
    let of_six = stack.agreed_owners(6)?;
    for (old, new) in of_four.iter().zip(&of_six) {
        assert!(
            old == new || new.as_str() >= "varnish-4",
            "a key moved from {old} to {new}"
        );
    }

    s.scale("statefulsets", "varnish", 3)?;
    s.ready_pods("app=varnish", 3)?;
    s.settled("varnish", 3)?;
    for (old, new) in of_six.iter().zip(&stack.agreed_owners(3)?) {
        assert!(
            old == new || old.as_str() >= "varnish-3",
            "a key moved from {old} to {new}"
        );
    }
    stack.finish_load().map(drop)
}

#[scenario("return")]
fn a_pod_that_returns_with_a_new_address_gets_exactly_its_old_keys(s: &Scenario) -> Result<()> {
    // With no time to drain, the pod goes while it still owns keys.
    let stack = Stack::start(s, &Layout::default().linger(0))?;
    let before = stack.agreed_owners(3)?;
    let old = s.get("pods", "varnish-1")?;
    stack.start_load(&Load::default())?;

    s.delete("pods", "varnish-1")?;
    until("the pod is back with a new address", || {
        let address = &s.get("pods", "varnish-1")?["status"]["podIP"];
        anyhow::ensure!(
            address.is_string() && *address != old["status"]["podIP"],
            "it has {address}"
        );
        Ok(())
    })?;
    s.ready_pods("app=varnish", 3)?;
    s.settled("varnish", 3)?;
    stack.await_owners(&before)?;
    stack.finish_load().map(drop)
}
