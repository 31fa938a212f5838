//! Carries out routing's health checks: the pings and probes that eject a member and restore it.

use std::{sync::Arc, time::Instant};

use hitlane_routing::health::{Cause, HealthCheck, Probed, Step};
use hitlane_routing::route::Peer;
use http::HeaderMap;

use super::state::Pool;

/// Runs a health check in the background. Its probes get `headers`, and `failure` is what led to it.
pub(crate) fn start(
    pool: &Arc<Pool>,
    health_check: HealthCheck,
    headers: HeaderMap,
    failure: Option<String>,
) {
    if let Ok(runtime) = tokio::runtime::Handle::try_current() {
        runtime.spawn(run(pool.clone(), health_check, headers, failure));
    }
}

async fn run(
    pool: Arc<Pool>,
    mut health_check: HealthCheck,
    headers: HeaderMap,
    mut failure: Option<String>,
) -> Option<()> {
    let now = || pool.clock(Instant::now());
    loop {
        let (step, member, probed) = {
            let mut routing = pool.routing()?;
            let step = health_check.next_step(&mut routing.router.members, now())?;
            let member = routing
                .target(Peer::Member(health_check.member()))?
                .upstream;
            let probed = match step {
                Step::Probe(peer, _) => routing.target(peer),
                _ => None,
            };
            (step, member, probed)
        };
        match step {
            Step::Wait(time) => tokio::time::sleep(time).await,
            Step::Ping(limit) => {
                let result = member.ping(limit).await;
                health_check.pinged(&mut pool.routing()?.router.members, result, now());
                failure = None;
            }
            Step::Probe(_, limit) => {
                let result = match probed {
                    Some(target) => target.upstream.probe(&headers, limit).await,
                    None => Probed::Failed,
                };
                health_check.probed(&mut pool.routing()?.router.members, result);
            }
            Step::AskAgent => {
                let vouch = async { pool.agents()?.vouch(health_check.member(), u64::MAX).await };
                let voucher = vouch.await;
                let checked = voucher.and_then(|it| it.checked);
                health_check.vouched(&mut pool.routing()?.router.members, checked, now());
            }
            Step::Ejected(cause) => {
                if cause == Cause::Refusing {
                    pool.note_refusal(health_check.member());
                }
                member.close_idle();
                let why = match cause {
                    Cause::Failing => "it fails probes that another member serves",
                    Cause::Stuck | Cause::Lagging => {
                        "it leaves probes unanswered that another member serves"
                    }
                    Cause::Refusing | Cause::Silent => failure
                        .as_deref()
                        .unwrap_or("it answers neither requests nor a ping"),
                };
                tracing::warn!(pool = %pool.name, member = member.name, address = %member.address(), why, "ejected a member");
            }
            Step::Restored => {
                tracing::info!(pool = %pool.name, member = member.name, "restored a member")
            }
        }
    }
}
