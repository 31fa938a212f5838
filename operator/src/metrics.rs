//! The operator's Prometheus metrics.
//!
//! Gauges are made afresh for each scrape, so a pool or a member that is gone leaves no series
//! behind. Those about pools come from the leader alone, and need no deduplication.

use std::{fmt, sync::atomic::AtomicU64};

use hitlane_control::clock::now;
use hitlane_crds::{CacheServerStatus, ContentPoolStatus, Figures, Phase};
use hitlane_routing::purge::Backlog;
use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use crate::{lease::Role, operator::Operator, pool::round::Summary};

type Labels = Vec<(&'static str, String)>;
type Measure<T> = (&'static str, &'static str, fn(&T) -> Option<f64>);

const POOL: [Measure<ContentPoolStatus>; 8] = [
    (
        "recommended_servers",
        "The size that the pool should have",
        |s| Some(s.sizing.as_ref()?.recommended_servers?.into()),
    ),
    (
        "ceiling_hit_ratio",
        "The hit ratio with unlimited memory",
        |s| s.sizing.as_ref()?.ceiling,
    ),
    ("error_ratio", "Requests that got a 5xx, over 30 s", |s| {
        s.error_ratio
    }),
    ("servers", "Members", |s| Some(s.servers.into())),
    ("ready_servers", "Members that can serve requests", |s| {
        Some(s.ready_servers.into())
    }),
    ("clients", "Sidecars and gateways that report", |s| {
        Some(s.clients.into())
    }),
    (
        "cross_zone_requests_per_second",
        "Requests between zones, over 20 s",
        |s| {
            Some(
                s.figures
                    .cross_zone
                    .as_ref()
                    .map_or(0.0, |cross| cross.request_rate),
            )
        },
    ),
    (
        "cross_zone_bytes_per_second",
        "Bytes between zones, over 20 s",
        |s| {
            Some(
                s.figures
                    .cross_zone
                    .as_ref()
                    .map_or(0.0, |cross| cross.byte_rate),
            )
        },
    ),
];

const SERVER: [Measure<CacheServerStatus>; 3] = [
    ("up", "Whether the member can serve requests", |s| {
        Some((s.phase != Phase::Down).into())
    }),
    (
        "share_ratio",
        "The fraction of all keys that the member serves",
        |s| Some(s.share),
    ),
    ("weight", "The member's weight, after tuning", |s| {
        Some(
            f64::from(s.weight)
                * s.tuned
                    .map_or(1.0, |tuned| f64::from(tuned.percent) / 100.0),
        )
    }),
];

const QUEUES: [Measure<Vec<Backlog>>; 2] = [
    (
        "queued_purges",
        "Purges that members have missed and are yet to get, summed over members",
        |all| Some(all.iter().filter_map(|it| it.purges).sum::<u64>() as f64),
    ),
    (
        "queued_purge_age_seconds",
        "The age of the oldest of them, or 0",
        |all| {
            let oldest = all.iter().map(|it| it.oldest).min();
            Some(oldest.map_or(0.0, |oldest| now().saturating_sub(oldest) as f64 / 1000.0))
        },
    ),
];

const TRAFFIC: [Measure<Figures>; 4] = [
    (
        "hit_ratio",
        "Hits over hits, fills and misses, in the last minute that had traffic",
        |f| f.hit_ratio,
    ),
    ("fill_ratio", "Fills over the same", |f| {
        f.fill_ratio.or(f.hit_ratio.and(Some(0.0)))
    }),
    (
        "origin_ratio",
        "Requests that reached the origin over all requests, in the same minute",
        |f| f.origin_ratio,
    ),
    ("requests_per_second", "Requests, over 20 s", |f| {
        Some(f.request_rate)
    }),
];

/// The text of one scrape.
pub fn render(operator: &Operator) -> Result<String, fmt::Error> {
    let mut registry = Registry::with_prefix("hitlane");
    replica(registry.sub_registry_with_prefix("operator"), operator);
    let workers = operator.cluster.workers.read().clone();
    let summaries = workers
        .into_iter()
        .filter_map(|((namespace, pool), worker)| {
            // `pool` is as the sidecars have it; `namespace` is what alerts are routed by.
            let labels = vec![
                ("pool", format!("{namespace}/{pool}")),
                ("namespace", namespace),
            ];
            Some((labels, worker.summary.borrow().clone()?))
        });
    pools(&mut registry, &summaries.collect::<Vec<_>>());
    let mut text = String::new();
    encode(&mut text, &registry)?;
    Ok(text)
}

fn replica(registry: &mut Registry, operator: &Operator) {
    let xds = operator.xds.stats();
    let counters = &operator.counters;
    let expires = operator
        .certificates
        .current()
        .map_or(0, |credentials| credentials.expires);
    for (name, help, value) in [
        (
            "leader",
            "Whether this replica holds the Lease",
            (*operator.role.borrow() == Role::Leader).into(),
        ),
        ("xds_connections", "Open xDS connections", xds.connections),
        ("xds_streams", "Open, authorised xDS streams", xds.streams),
        (
            "certificate_expiry_timestamp_seconds",
            "When the server certificate expires",
            expires,
        ),
    ] {
        registry.register(name, help, ConstGauge::new(value as f64));
    }
    for (name, help, value) in [
        ("xds_pushes", "Tables sent to clients", xds.pushes),
        (
            "xds_refused_connections",
            "Connections refused for being too many",
            xds.refused_connections,
        ),
        ("xds_nacks", "Tables that a client refused", xds.nacks),
        (
            "xds_denied",
            "Token checks that did not succeed",
            xds.denied,
        ),
        (
            "relay_dropped_reports",
            "Relayed reports that were late or malformed",
            xds.relay_dropped,
        ),
    ] {
        registry.register(name, help, ConstCounter::new(value));
    }
    registry.register(
        "admissions",
        "Pods seen by the webhook",
        counters.admissions.clone(),
    );
    registry.register(
        "reports",
        "Load reports from clients",
        counters.reports.clone(),
    );
    registry.register(
        "writes",
        "Writes to the API server",
        counters.writes.clone(),
    );
    registry.register(
        "watch_failures",
        "Lists and watches of the API server that failed",
        counters.watch_failures.clone(),
    );
}

fn pools(registry: &mut Registry, summaries: &[(Labels, std::sync::Arc<Summary>)]) {
    let pools = || {
        summaries
            .iter()
            .map(|(labels, summary)| (labels.clone(), &summary.status))
    };
    let servers = || {
        summaries.iter().flat_map(move |(labels, summary)| {
            let servers = summary.members.iter();
            servers.map(move |(name, status)| (with(labels, "member", name), status))
        })
    };
    let pool = registry.sub_registry_with_prefix("pool");
    gauges(pool, &POOL, pools);
    gauges(pool, &TRAFFIC, || {
        pools().map(|(labels, status)| (labels, &status.figures))
    });
    let help = "1 if the condition is True, 0 if it is False; absent while Unknown";
    let condition: Measure<String> = ("condition", help, |status| match status.as_str() {
        "True" => Some(1.0),
        "False" => Some(0.0),
        _ => None,
    });
    gauges(pool, &[condition], || {
        pools().flat_map(|(labels, status)| {
            (status.conditions.iter())
                .map(move |c| (with(&labels, "condition", &c.type_), &c.status))
        })
    });
    sizing(pool, &Vec::from_iter(pools()));
    let queues = summaries.iter().flat_map(|(labels, summary)| {
        [("present", false), ("absent", true)].map(|(word, is_absent)| {
            let backlogs = summary.backlogs.values();
            let backlogs = backlogs.filter(|it| it.is_absent == is_absent).cloned();
            (with(labels, "members", word), backlogs.collect())
        })
    });
    let queues: Vec<(Labels, Vec<Backlog>)> = queues.collect();
    gauges(pool, &QUEUES, || {
        queues.iter().map(|(labels, it)| (labels.clone(), it))
    });
    let server = registry.sub_registry_with_prefix("server");
    gauges(server, &SERVER, servers);
    gauges(server, &TRAFFIC, || {
        servers().map(|(labels, status)| (labels, &status.figures))
    });
}

fn with(labels: &Labels, key: &'static str, value: &str) -> Labels {
    [&labels[..], &[(key, value.to_owned())]].concat()
}

fn sizing(registry: &mut Registry, pools: &[(Labels, &ContentPoolStatus)]) {
    let (mut points, mut misses) = (Vec::new(), Vec::new());
    for (labels, status) in pools {
        let curve = status.sizing.iter().flat_map(|it| &it.curve);
        points.extend(curve.map(|it| {
            (
                with(labels, "servers", &it.servers.to_string()),
                it.hit_ratio,
            )
        }));
        let shares = status.misses.iter().flat_map(|it| it.shares());
        misses.extend(shares.map(|it| (with(labels, "cause", it.0), it.1)));
    }
    for (name, help, series) in [
        ("predicted_hit_ratio", "The hit ratio at this size", points),
        (
            "miss_ratio",
            "Requests that reach the origin for this cause",
            misses,
        ),
    ] {
        let measure: Measure<f64> = (name, help, |it| Some(*it));
        gauges(registry, &[measure], || {
            series.iter().map(|it| (it.0.clone(), &it.1))
        });
    }
}

fn gauges<'a, T: 'a, I>(registry: &mut Registry, measures: &[Measure<T>], subjects: impl Fn() -> I)
where
    I: Iterator<Item = (Labels, &'a T)>,
{
    for (name, help, measure) in measures {
        let family = Family::<Labels, Gauge<f64, AtomicU64>>::default();
        for (labels, subject) in subjects() {
            if let Some(value) = measure(subject) {
                family.get_or_create(&labels).set(value);
            }
        }
        registry.register(*name, *help, family);
    }
}
