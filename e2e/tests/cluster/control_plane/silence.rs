//! Connections to the API server that go silent, as when a load balancer or a NAT forgets them.

use std::time::Duration;

use hitlane_e2e::{manifests, network::BlackHole, scenario, until_within};

use super::*;

/// Drops the packets of the connections that some pods have open to the API server. New ones work.
fn silence(pods: &[Value]) -> Result<BlackHole> {
    let mut packets = Vec::new();
    for pod in pods {
        let ip = api::address(pod, 0)?.ip();
        let filter = format!("sport = :6443 and dst {ip}");
        let sockets = command::run(Command::new("ss").args(["-Htn", &filter]), "")?;
        let ports = (sockets.lines()).filter_map(|it| it.trim().rsplit(':').next());
        let ports = Vec::from_iter(ports).join(", ");
        ensure!(!ports.is_empty(), "{ip} has no connection");
        packets.push(format!("ip saddr {ip} tcp sport {{ {ports} }}"));
        packets.push(format!("ip daddr {ip} tcp dport {{ {ports} }}"));
    }
    BlackHole::open("silence", &packets)
}

#[scenario("silence")]
fn exclusive_own_node_silent_connections_to_the_api_server_are_replaced(
    s: &Scenario,
) -> Result<()> {
    let member = |n| manifests::server(&format!("m{n}"), "varnish", &format!("127.0.0.1:{n}"));
    s.apply(&[manifests::pool("varnish", &json!({})), member(1)])?;
    s.settled("varnish", 1)?;
    let replicas = replicas()?;
    let token = token(s.namespace(), &["--audience=hitlane.dev"])?;
    let probe = |replica| Probe::start(s, replica, &token, TrafficReport::default());
    let probes = [probe(&replicas[0])?, probe(&replicas[1])?];
    for probe in &probes {
        probe.await_table()?;
    }

    let _hole = silence(&replicas)?;
    s.apply(&[member(2)])?;
    // Noticing takes up to 14 s. The rest is for a new connection, and perhaps a new leader.
    timed("both replicas serve a change", || {
        until_within(Duration::from_secs(45), "they do", || {
            let members = |probe: &Probe| probe.state().table.map(|it| it.members().len());
            ensure!(probes.iter().all(|probe| members(probe) == Some(2)));
            Ok(())
        })
    })
}
