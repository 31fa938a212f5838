//! The traffic that guides the sidecar's build. If it fails, so does the image's build.

use anyhow::Result;
use hitlane_e2e::{command::command, sandboxed};

#[sandboxed]
fn the_rehearsal_passes_only_with_a_sidecar_that_answers() -> Result<()> {
    let programs = std::env::var("HITLANE_E2E_BIN")?;
    let rehearse = |sidecar: &str| {
        let mut testbed = command("hitlane-testbed rehearse");
        testbed.args([&format!("{programs}/hitlane"), sidecar, "3000"]);
        testbed.output()
    };
    let good = rehearse("hitlane-sidecar")?;
    assert!(good.status.success(), "{good:?}");
    let bad = rehearse("false")?;
    assert!(String::from_utf8(bad.stderr)?.contains("the sidecar ended early"));
    Ok(())
}
