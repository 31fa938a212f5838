//! How the control plane scales: a real operator and API server, synthetic CacheServers, and the
//! sidecar's own xDS client, with a token and a TLS connection for each. Run it with `e2e/scale`.
//!
//! The operator has one replica, which is the worst case: it holds every stream.

mod fleet;
mod meters;

use fleet::Fleet;
use meters::Operator;

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use hitlane_e2e::{api, manifests, release, until_within};
use http::Method;
use serde_json::json;

/// Each large size follows the one that is a tenth of it.
const SIZES: [&str; 4] = ["100x10", "1000x10", "100x200", "100x2000"];
const CHANGES: u16 = 20;
const WINDOW: Duration = Duration::from_secs(30);
const PATIENCE: Duration = Duration::from_secs(600);
const POOL: &str = "scale";

struct Figures {
    members: usize,
    sidecars: usize,
    /// From just before a CacheServer is edited to each client's having the new table.
    delays: Vec<Duration>,
    peak_megabytes: f64,
    idle_writes: u64,
    busy_writes: u64,
    busy_cores: f64,
    cpu_per_change: Duration,
    /// From a new operator's being ready until every client has come back, and has a change.
    recovery: Duration,
}

impl Figures {
    fn percentile(&self, percent: usize) -> Duration {
        self.delays[(self.delays.len() * percent).div_ceil(100) - 1]
    }
}

fn main() -> Result<()> {
    let mut sizes: Vec<String> = std::env::args()
        .skip(1)
        .filter(|arg| arg != "--bench")
        .collect();
    if sizes.is_empty() {
        sizes = SIZES.map(Into::into).into();
    }
    let parse = |size: &String| {
        let (members, sidecars) = size.split_once('x')?;
        Some((
            members.parse().ok().filter(|&n| n > 0)?,
            sidecars.parse().ok().filter(|&n| n > 0)?,
        ))
    };
    let sizes: Option<Vec<(usize, usize)>> = sizes.iter().map(parse).collect();
    let sizes = sizes.context("a size is MEMBERSxSIDECARS, such as 100x2000")?;
    release::install(release::CHART, &["--set=replicas=1", "--wait"])?;

    println!(
        "| Members | Sidecars | Change p50 | p99 | Peak memory | Idle writes | Busy writes | Busy CPU | CPU a change | All reconnected |"
    );
    println!("|--:|--:|--:|--:|--:|--:|--:|--:|--:|--:|");
    let mut all = Vec::new();
    for (members, sidecars) in sizes {
        let figures = measure(members, sidecars)?;
        println!(
            "| {members} | {sidecars} | {} ms | {} ms | {:.0} MB | {} | {:.1}/s | {:.3} cores | {} ms | {:.1} s |",
            figures.percentile(50).as_millis(),
            figures.percentile(99).as_millis(),
            figures.peak_megabytes,
            figures.idle_writes,
            figures.busy_writes as f64 / WINDOW.as_secs_f64(),
            figures.busy_cores,
            figures.cpu_per_change.as_millis(),
            figures.recovery.as_secs_f64(),
        );
        all.push(figures);
    }
    let misses = misses(&all);
    ensure!(misses.is_empty(), "targets missed:\n{}", misses.join("\n"));
    Ok(())
}

fn misses(all: &[Figures]) -> Vec<String> {
    let mut misses = Vec::new();
    for large in all {
        let mut expect = |met: bool, target: &str| {
            misses
                .extend((!met).then(|| format!("{}x{}: {target}", large.members, large.sidecars)));
        };
        expect(
            large.percentile(99) <= Duration::from_secs(1),
            "a change arrives in 1 s at p99",
        );
        expect(
            large.peak_megabytes < 200.0,
            "the operator stays under 200 MB",
        );
        expect(large.idle_writes == 0, "an idle pool causes no writes");
        for small in all {
            let more_members =
                (large.members, large.sidecars) == (10 * small.members, small.sidecars);
            let more_sidecars =
                (large.members, large.sidecars) == (small.members, 10 * small.sidecars);
            if more_members || more_sidecars {
                expect(
                    large.peak_megabytes <= 10.0 * small.peak_megabytes,
                    "memory grows at most tenfold",
                );
                expect(
                    large.busy_cores <= 10.0 * small.busy_cores,
                    "busy CPU grows at most tenfold",
                );
                expect(
                    large.cpu_per_change <= 10 * small.cpu_per_change,
                    "a change costs at most tenfold",
                );
            }
            // Members' figures are written in rounds, and a window may catch one round more.
            let allowed = small.busy_writes + small.members as u64;
            expect(
                !more_sidecars || large.busy_writes <= allowed,
                "writes do not grow with sidecars",
            );
        }
    }
    misses
}

fn measure(members: usize, sidecars: usize) -> Result<Figures> {
    let started = Instant::now();
    let say = |what: &str| eprintln!("{members}x{sidecars}: {what} at {:.0?}", started.elapsed());
    let operator = Operator::restart()?;
    let namespace = format!("e2e-scale-{:04x}", rand::random::<u16>());
    create_pool(&namespace, members)?;
    let status = |field: &str, expected: usize| {
        until_within(PATIENCE, &format!("status.{field} is {expected}"), || {
            let value = api::get(&namespace, "contentpools", POOL)?["status"][field].take();
            ensure!(value == expected, "it is {value}");
            Ok(())
        })
    };
    status("readyServers", members)?;
    say("the pool is ready");
    let fleet = Fleet::start(&namespace, POOL, members, sidecars)?;
    status("clients", sidecars)?;
    say("every client is counted");
    until_within(PATIENCE, "every CacheServer has its status", || {
        sleep(Duration::from_secs(3));
        let servers = api::list(&namespace, "cacheservers", "")?;
        ensure!(
            servers
                .iter()
                .all(|server| server["status"]["phase"] == "Active")
        );
        Ok(())
    })?;
    say("every member is active");

    // Figures that are on their way to rest are written within two of the operator's 5 s periods.
    sleep(Duration::from_secs(10));
    let before = meters::writes()?;
    sleep(WINDOW);
    let idle_writes = meters::writes()? - before;

    fleet.start_traffic();
    sleep(Duration::from_secs(15));
    let before = meters::writes()?;
    let cpu_before = operator.cpu()?;
    sleep(WINDOW);
    let busy_cores = (operator.cpu()? - cpu_before).as_secs_f64() / WINDOW.as_secs_f64();
    let busy_writes = meters::writes()? - before;
    ensure!(busy_writes > 0, "the traffic never reached status");

    let mut delays = Vec::new();
    let cpu_before = operator.cpu()?;
    let changing = Instant::now();
    let first_member = format!(
        "{}/{}",
        api::collection(&namespace, "cacheservers")?,
        fleet::member(0)
    );
    let change = |port| -> Result<Vec<Duration>> {
        let patch = serde_json::to_vec(&json!({"spec": {"address": address(0, port)}}))?;
        let edited = Instant::now();
        api::request(Method::PATCH, &first_member, patch)?;
        Ok(fleet
            .arrivals(port)?
            .into_iter()
            .map(|arrived| arrived - edited)
            .collect())
    };
    for port in 8000..8000 + CHANGES {
        sleep(Duration::from_millis(rand::random_range(300..800)));
        delays.extend(change(port)?);
    }
    delays.sort_unstable();
    let background = changing.elapsed().mul_f64(busy_cores);
    let cpu_per_change = (operator.cpu()? - cpu_before).saturating_sub(background) / CHANGES.into();
    let peak_megabytes = operator.peak_megabytes()?;
    say(&format!(
        "the last change has arrived, with a peak of {peak_megabytes:.0} MB,"
    ));

    let operator = Operator::restart()?;
    let recovery = change(9000)?.into_iter().max().unwrap_or_default();
    let peak_megabytes = peak_megabytes.max(operator.peak_megabytes()?);

    drop(fleet);
    for kind in ["contentpools", "cacheservers"] {
        api::request(
            Method::DELETE,
            &api::collection(&namespace, kind)?,
            Vec::new(),
        )?;
    }
    Ok(Figures {
        members,
        sidecars,
        delays,
        peak_megabytes,
        idle_writes,
        busy_writes,
        busy_cores,
        cpu_per_change,
        recovery,
    })
}

/// Nothing listens there, and nothing connects.
fn address(member: usize, port: u16) -> String {
    format!("127.1.{}.{}:{port}", member / 250, member % 250 + 1)
}

fn create_pool(namespace: &str, members: usize) -> Result<()> {
    api::create(
        "/api/v1/namespaces",
        &json!({"metadata": {"name": namespace}}),
    )?;
    let pools = api::collection(namespace, "contentpools")?;
    api::create(&pools, &manifests::pool(POOL, &json!({})))?;
    for n in 0..members {
        let mut server = manifests::server(&fleet::member(n), POOL, &address(n, 80));
        server["spec"]["zone"] = json!(format!("zone-{}", n % 3));
        api::create(&api::collection(namespace, "cacheservers")?, &server)?;
    }
    Ok(())
}
