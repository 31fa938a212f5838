//! Every way into a pool gives a key the same owner.

use anyhow::{Result, ensure};
use hitlane_e2e::sandboxed;

use crate::envoy::{self, ENVOY};
use crate::hitlane::{Local, SIDECAR, sidecar};
use crate::sandbox::{edit, read};
use crate::web::{Origin, count, get_from};
use crate::{cache, dns};

#[sandboxed]
fn the_sidecar_the_picker_and_dns_agree() -> Result<()> {
    let _origin = Origin::start()?;
    let _members = cache::three_members()?;
    let pool = read("examples/dns/pool.yaml")?;
    let pool = edit(
        &edit(&pool, "name: video", "name: assets")?,
        "pool: video",
        "pool: assets",
    )?;
    let _local = Local::start(&pool)?;
    let _sidecar = sidecar("assets")?;
    let _envoy = envoy::start("picker.yaml")?;

    let mut owners = Vec::new();
    for (n, address) in dns::resolve("assets", 200, "")?.iter().enumerate() {
        let host = dns::title("assets", n);
        let by_dns = get_from(&format!("{address}:8080"), &host, "/part/0")?.member()?;
        let by_sidecar = get_from(SIDECAR, &host.to_uppercase(), "/part/1")?.member()?;
        let by_picker = get_from(ENVOY, &format!("{host}:10000"), "/part/2")?.member()?;
        ensure!(
            by_dns == by_sidecar && by_dns == by_picker,
            "{host}: DNS says {by_dns}, the sidecar {by_sidecar}, the picker {by_picker}"
        );
        owners.push(by_dns);
    }
    ensure!(owners.len() == 200 && ["a", "b", "c"].iter().all(|name| count(&owners, name) > 40));
    Ok(())
}
