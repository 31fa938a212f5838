//! The names of a proxy's metrics.

use std::{fmt, sync::Arc};

use hitlane_routing::Counts;
use hitlane_routing::members::FailoverTotals;
use hitlane_routing::stripes::{Fallback, Trouble};
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::gauge::ConstGauge;

use super::metrics::{Metrics, RESULTS, TUNNEL_ENDS};
use super::state::Pool;
use crate::export::{Series, Writer, by, one};
use crate::message::error::REASONS;

/// Members with no traffic are left out, which keeps a quiet client of a large pool small.
fn by_member(pool: &Pool, count: fn(&Counts) -> u64) -> Series<ConstCounter> {
    let Some(routing) = pool.routing() else {
        return Vec::new();
    };
    let members = routing
        .router
        .table()
        .members()
        .iter()
        .zip(routing.router.members.totals());
    let busy = members.filter(|(_, counts)| **counts != Counts::default());
    busy.map(|(member, counts)| {
        (
            vec![("member", member.name.clone())],
            ConstCounter::new(count(counts)),
        )
    })
    .collect()
}

/// Under Fuzzy and Lyapunov, how much of each member's keys this client sends to it.
fn usable_ratios(pool: &Pool) -> Series<ConstGauge<f64>> {
    let routing = pool.routing();
    let Some(routing) = routing.filter(|routing| {
        routing
            .router
            .table()
            .settings()
            .selection
            .strategy
            .is_steered()
    }) else {
        return Vec::new();
    };
    let members = (0..).zip(routing.router.table().members());
    let ratio = |index: u32| ConstGauge::new(routing.router.usable_fraction(index, 0));
    members
        .map(|(index, member)| (vec![("member", member.name.clone())], ratio(index)))
        .collect()
}

fn failover(pool: &Pool) -> FailoverTotals {
    (pool.routing()).map_or_else(Default::default, |it| it.router.members.failovers())
}

pub(crate) fn export(pools: &[Arc<Pool>], encoder: &mut DescriptorEncoder<'_>) -> fmt::Result {
    let pools = pools.iter().map(|pool| (&pool.name, &**pool)).collect();
    let mut writer = Writer { pools, encoder };
    writer.requests()?;
    writer.tunnels()?;
    writer.upstreams()?;
    writer.stripes()?;
    writer.operator()
}

impl Writer<'_, '_, Pool> {
    fn counter(
        &mut self,
        name: &str,
        help: &str,
        counter: fn(&Metrics) -> &Counter,
    ) -> fmt::Result {
        self.family(name, help, |pool| one(counter(&pool.metrics).clone()))
    }

    fn requests(&mut self) -> fmt::Result {
        self.family(
            "hitlane_sidecar_requests",
            "Clients' requests, by what the cache said.",
            |pool| by("result", &RESULTS, pool.metrics.results.clone()),
        )?;
        self.family(
            "hitlane_sidecar_responses",
            "Responses to clients, by class of status.",
            |pool| {
                by(
                    "class",
                    &["2xx", "3xx", "4xx", "5xx"],
                    pool.metrics.statuses.clone(),
                )
            },
        )?;
        self.family(
            "hitlane_sidecar_errors",
            "Requests that got the proxy's own error.",
            |pool| by("reason", &REASONS, pool.metrics.local_replies.clone()),
        )?;
        self.family(
            "hitlane_sidecar_purges",
            "Purges, by whether every member carried them out.",
            |pool| {
                by(
                    "result",
                    &["failure", "success"],
                    pool.metrics.purges.clone(),
                )
            },
        )?;
        self.counter(
            "hitlane_sidecar_queued_purges",
            "Of the purges that failed, those that are queued for every member that missed them.",
            |metrics| &metrics.queued_purges,
        )?;
        self.family(
            "hitlane_sidecar_unconfirmed_purges",
            "Purges that are yet to be handed to the operator.",
            |pool| one(ConstGauge::new(pool.forwarder.backlog() as i64)),
        )?;
        self.family(
            "hitlane_sidecar_request_duration_seconds",
            "The time to the start of a response.",
            |pool| one(pool.metrics.latency.0.clone()),
        )?;
        self.family(
            "hitlane_sidecar_connections",
            "Clients' open connections.",
            |pool| one(pool.metrics.connections.clone()),
        )?;
        self.counter(
            "hitlane_sidecar_refused_connections",
            "Connections refused for being too many.",
            |m| &m.refused_connections,
        )
    }

    fn tunnels(&mut self) -> fmt::Result {
        self.family("hitlane_sidecar_tunnels", "Open tunnels.", |pool| {
            one(pool.metrics.tunnels.clone())
        })?;
        self.family(
            "hitlane_sidecar_ended_tunnels",
            "Tunnels that have ended, by the reason.",
            |pool| by("reason", &TUNNEL_ENDS, pool.metrics.tunnel_ends.clone()),
        )?;
        self.counter(
            "hitlane_sidecar_tunnel_bytes",
            "Bytes through tunnels, in both directions.",
            |m| &m.tunnel_bytes,
        )
    }

    fn upstreams(&mut self) -> fmt::Result {
        self.counter(
            "hitlane_sidecar_response_bytes",
            "Body bytes from members and the origin.",
            |m| &m.bytes,
        )?;
        self.counter(
            "hitlane_sidecar_copies",
            "Responses that no client got: copies for trials, and those that were replaced.",
            |m| &m.copies,
        )?;
        self.counter(
            "hitlane_sidecar_version_disagreements",
            "Responses of another version than the owner's.",
            |m| &m.disagreements,
        )?;
        self.family(
            "hitlane_sidecar_retries",
            "Requests that went on to another candidate.",
            |pool| one(ConstCounter::new(failover(pool).retries)),
        )?;
        self.family(
            "hitlane_sidecar_ejections",
            "Times that a member was taken out of use.",
            |pool| one(ConstCounter::new(failover(pool).ejections)),
        )?;
        self.counter(
            "hitlane_sidecar_cut_bodies",
            "Bodies that broke off or stalled.",
            |m| &m.cut_bodies,
        )?;
        self.counter(
            "hitlane_sidecar_origin_requests",
            "Requests that the origin served directly.",
            |m| &m.origin_requests,
        )?;
        self.counter(
            "hitlane_sidecar_cross_zone_requests",
            "Requests served in another zone.",
            |m| &m.cross_zone_requests,
        )?;
        self.counter(
            "hitlane_sidecar_cross_zone_bytes",
            "Body bytes from another zone.",
            |m| &m.cross_zone_bytes,
        )?;
        self.family(
            "hitlane_sidecar_member_requests",
            "Requests that a member responded to.",
            |pool| by_member(pool, |counts| counts.requests),
        )?;
        self.family(
            "hitlane_sidecar_member_errors",
            "Attempts that a member did not respond to, and requests for its keys that found no member.",
            |pool| by_member(pool, |counts| counts.errors),
        )?;
        self.family(
            "hitlane_sidecar_member_usable_ratio",
            "The part of a member's keys that steering leaves with it.",
            usable_ratios,
        )?;
        self.family(
            "hitlane_sidecar_members",
            "Members in service, by whether this client uses them.",
            |pool| {
                let (serving, ejected) = pool
                    .routing()
                    .map_or((0, 0), |routing| routing.router.members.census());
                by(
                    "state",
                    &["usable", "ejected"],
                    [serving - ejected, ejected].map(|count| ConstGauge::new(count as i64)),
                )
            },
        )
    }

    fn stripes(&mut self) -> fmt::Result {
        self.counter(
            "hitlane_sidecar_striped_downloads",
            "Responses from an object of several stripes.",
            |m| &m.stripes.downloads,
        )?;
        self.counter(
            "hitlane_sidecar_broken_downloads",
            "Of those, the ones that broke off as a stripe could not be had.",
            |m| &m.stripes.broken,
        )?;
        self.family(
            "hitlane_sidecar_stripe_fallbacks",
            "Reads that were not served in stripes, by the reason.",
            |pool| {
                by(
                    "reason",
                    &Fallback::NAMES,
                    pool.metrics.stripes.fallbacks.clone(),
                )
            },
        )?;
        self.family(
            "hitlane_sidecar_stripe_retries",
            "Stripes that were asked for again, by the reason.",
            |pool| {
                by(
                    "reason",
                    &Trouble::NAMES,
                    pool.metrics.stripes.retries.clone(),
                )
            },
        )?;
        self.family(
            "hitlane_sidecar_read_ahead_bytes",
            "Bytes of stripes that have been asked for before their clients want them.",
            |pool| one(pool.metrics.stripes.read_ahead.clone()),
        )
    }

    fn operator(&mut self) -> fmt::Result {
        self.family(
            "hitlane_sidecar_table_age_seconds",
            "The time since the operator last confirmed the table.",
            |pool| {
                pool.operator
                    .lock()
                    .last_heard
                    .map(|heard| one(ConstGauge::new(heard.elapsed().as_secs_f64())))
                    .unwrap_or_default()
            },
        )?;
        self.family(
            "hitlane_sidecar_operator_connected",
            "1 while the operator serves this pool.",
            |pool| {
                let operator = pool.operator.lock();
                one(ConstGauge::new(i64::from(
                    operator.last_heard.is_some() && operator.problem.is_none(),
                )))
            },
        )?;
        self.family(
            "hitlane_sidecar_refused_tables",
            "Tables that were malformed or could not be used.",
            |pool| {
                let operator = pool.operator.lock();
                one(ConstCounter::new(operator.malformed + operator.unusable))
            },
        )
    }
}
