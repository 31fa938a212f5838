//! Theorem 6 of the Go-With-The-Winner paper: n streams on n servers that each carry two.

use std::{sync::Arc, time::Duration};

use hitlane_routing::{RequestKind, Route, Table, route::Reason, settings::Strategy};
use rand::{Rng, RngExt};

use super::measures::{lowest, mean, share};
use super::pool::Call;
use super::winner::Routers;
use super::{Findings, Run};
use crate::{plot::Chart, workload::key_of, world::Error};

const STREAMS_PER_SERVER: f64 = 2.0;
/// What a stream fetches in a round, which at the target rate takes a second.
const SEGMENT_BYTES: u64 = 1 << 20;
const MAX_ROUNDS: usize = 50;

/// The rounds that trials took, and each stream's rate after them, as a share of the target.
fn stream(table: &Arc<Table>, rng: &mut impl Rng) -> (usize, Vec<f64>) {
    let users = table.members().len();
    let mut routers = Routers::new(table, users);
    let keys: Vec<_> = (0..users).map(|_| key_of(rng.random())).collect();
    let asked = |route: &Route| {
        let members = std::iter::once(route.member).chain(route.rivals.clone());
        members.filter_map(|member| Some((member, table.position(member)?)))
    };
    let mut rounds = 0;
    loop {
        let route = |(user, key)| {
            let router = routers.of(user);
            let mut call = Call::start(router, key, RequestKind::Copyable, 0)?;
            call.finish(router, 0, |_| true);
            Some((user, call.route()?.clone()))
        };
        let routes: Vec<_> = keys.iter().copied().enumerate().filter_map(route).collect();
        let mut streams = vec![0.0; users];
        routes
            .iter()
            .flat_map(|(_, route)| asked(route))
            .for_each(|(_, server)| streams[server] += 1.0);
        let rate = |server: usize| f64::min(1.0, STREAMS_PER_SERVER / streams[server]);
        if rounds == MAX_ROUNDS
            || routes
                .iter()
                .all(|(_, route)| route.reason != Reason::Trial)
        {
            let best = |(_, route): &(usize, Route)| {
                asked(route)
                    .map(|(_, server)| rate(server))
                    .fold(0.0, f64::max)
            };
            return (rounds, routes.iter().map(best).collect());
        }
        for (user, route) in &routes {
            for (member, server) in asked(route) {
                let took = Duration::from_secs_f64(1.0 / rate(server));
                routers
                    .of(*user)
                    .finished(route, member, SEGMENT_BYTES, Some(took), 0);
            }
        }
        rounds += 1;
    }
}

pub(super) fn run(run: &Run<'_>) -> Result<Findings, Error> {
    let runs = run.size(20, 2);
    let mut findings = Findings::new(format!(
        "n streams on n servers that each carry 2; window 1; {runs} runs a point"
    ));
    let sizes = [30, 100, 300, 1000, 3000, 10_000];
    let mut step = run.steps(2 * sizes.len());
    let mut worst = Chart::lines("The worst stream's rate", "n", "share of the target")
        .log_x()
        .percent();
    for spread in [2, 1] {
        let mut rounds = Vec::new();
        let mut rates = Vec::new();
        for n in sizes {
            let table = Routers::table(
                Strategy::MaxBitRate {
                    bits_per_second: SEGMENT_BYTES * 8,
                },
                n,
                spread,
                1,
            )?;
            let outcomes: Vec<_> = (0..runs)
                .map(|part| stream(&table, &mut run.rng(part)))
                .collect();
            let taken = mean(outcomes.iter().map(|outcome| outcome.0 as f64));
            let slowest = mean(
                outcomes
                    .iter()
                    .map(|outcome| lowest(outcome.1.iter().copied())),
            );
            if spread == 2 && [100, 1000, 10_000].contains(&n) {
                findings.number(format!("Spread 2, n = {n}: rounds"), taken, "O(log log n)");
            }
            if n == 10_000 {
                let starved = share(
                    outcomes
                        .iter()
                        .flat_map(|outcome| &outcome.1)
                        .map(|rate| *rate < 1.0),
                );
                let paper = if spread == 1 {
                    ["some", "tends to 0"]
                } else {
                    ["none", "100%"]
                };
                findings.fraction(
                    format!("Spread {spread}, n = {n}: starved streams"),
                    starved,
                    paper[0],
                );
                findings.fraction(
                    format!("Spread {spread}, n = {n}: the worst stream's rate"),
                    slowest,
                    paper[1],
                );
            }
            rounds.push((n as f64, taken));
            rates.push((n as f64, slowest));
            step();
        }
        if spread == 2 {
            findings.charts.push(
                Chart::lines("Rounds until every stream has decided", "n", "rounds")
                    .log_x()
                    .line("spread 2", rounds),
            );
        }
        worst = worst.line(&format!("spread {spread}"), rates);
    }
    findings.charts.push(worst);
    Ok(findings)
}
