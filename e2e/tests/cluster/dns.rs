//! Polaris through the chart's Service, and through CoreDNS with the documented stanza.

use std::{fs, process::Command};

use anyhow::{Result, ensure};
use hitlane_e2e::command::{Daemon, checkout, run};
use hitlane_e2e::{Scenario, release, scenario, until};

#[scenario("dns")]
fn exclusive_own_node_coredns_resolves_content_to_a_member(s: &Scenario) -> Result<()> {
    let values = ["--set=dns.enabled=true,dns.clusterIP=10.96.0.53", "--wait"];
    release::install(release::CHART, &values)?;
    s.apply_text(&fs::read_to_string(checkout("examples/dns/pool.yaml"))?)?;

    // A CoreDNS of its own, as the node's has port 53.
    let stanza = fs::read_to_string(checkout("examples/dns/Corefile"))?;
    let corefile = tempfile::NamedTempFile::new()?;
    fs::write(&corefile, stanza.replace(":53 {", ":1053 {"))?;
    let _coredns = Daemon(
        Command::new("coredns")
            .arg("-conf")
            .arg(corefile.path())
            .spawn()?,
    );

    let name = format!("title-42.video.{}.hitlane.internal.", s.namespace());
    let dig = |server: &[&str]| run(Command::new("dig").args(server).args(["+short", &name]), "");
    until("the Service and CoreDNS give one member's address", || {
        let direct = dig(&["@10.96.0.53"])?;
        ensure!(
            direct.starts_with("127.0.0.1"),
            "the Service says {direct:?}"
        );
        for transport in ["+notcp", "+tcp"] {
            let forwarded = dig(&["@127.0.0.1", "-p1053", transport])?;
            ensure!(forwarded == direct, "CoreDNS says {forwarded:?}");
        }
        Ok(())
    })
}
