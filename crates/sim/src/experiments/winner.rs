//! Figures 2 to 7 of "Go-With-The-Winner: Client-Side Server Selection for Content Delivery".

use super::measures::{mean, share};
use super::{Findings, Run};
use crate::{plot::Chart, world::Error};

mod crowd;

pub(super) use crowd::Routers;
use crowd::{HORIZON, History, Setting};

const PAPER: Setting = Setting {
    users_per_server: 1,
    spread: 2,
    window: 20,
    skew: 0.65,
    single: 0.0,
    at_least: 0,
};

pub(super) fn run(run: &Run<'_>) -> Result<Findings, Error> {
    let mut findings = Findings::new(format!(
        "1000 users, contents and servers; Zipf 0.65; caches of 2; spread 2; window 20; {} runs a point, and {} for each window",
        runs(run),
        5 * runs(run),
    ));
    let parts = [
        by_server_size,
        by_window,
        by_spread,
        by_mean_spread,
        by_skew,
    ];
    let mut step = run.steps(parts.len());
    for part in parts {
        part(run, &mut findings)?;
        step();
    }
    findings.charts.sort_by(|a, b| a.title().cmp(b.title()));
    Ok(findings)
}

fn runs(run: &Run<'_>) -> u64 {
    run.size(10, 2)
}

/// The mean time to converge, of the runs that left no server overbooked.
fn convergence(runs: &[History]) -> f64 {
    mean(
        runs.iter()
            .filter(|run| !run.overbooked)
            .filter_map(|run| run.converged),
    )
}

fn failure_rate(runs: &[History]) -> f64 {
    share(
        runs.iter()
            .map(|run| run.overbooked || run.converged.is_none()),
    )
}

/// The mean over the runs at each time. A run that has ended stays as it was.
fn over_time(runs: &[History], series: fn(&History) -> &[f64], until: usize) -> Vec<(f64, f64)> {
    let at = |time: usize| {
        mean(
            runs.iter()
                .filter_map(|run| series(run).get(time).or(series(run).last()).copied()),
        )
    };
    (0..=until).map(|time| (time as f64, at(time))).collect()
}

fn by_server_size(run: &Run<'_>, findings: &mut Findings) -> Result<(), Error> {
    let mut undecided = Chart::lines("Figure 2: undecided users", "time", "users").percent();
    let mut times = Vec::new();
    for users_per_server in [1, 2, 5, 10, 20, 40, 50, 100] {
        let histories = Setting {
            users_per_server,
            ..PAPER
        }
        .runs(run, runs(run))?;
        times.push((users_per_server as f64, convergence(&histories)));
        let paper = match users_per_server {
            1 => "slowest",
            10 => "faster",
            40 => "little gain past 40",
            100 => "about the same",
            _ => continue,
        };
        findings.number(
            format!("Time to converge, {users_per_server} to a server"),
            convergence(&histories),
            paper,
        );
        undecided = undecided.line(
            &format!("{users_per_server} to a server"),
            over_time(&histories, |run| &run.undecided, 80),
        );
    }
    let short = Setting {
        window: 10,
        ..PAPER
    }
    .runs(run, runs(run))?;
    findings.charts.extend([
        undecided.line(
            "1 to a server, window 10",
            over_time(&short, |run| &run.undecided, 80),
        ),
        Chart::lines(
            "Figure 4: fewer, larger servers",
            "users to a server",
            "time to converge",
        )
        .line("time", times),
    ]);
    Ok(())
}

fn by_window(run: &Run<'_>, findings: &mut Findings) -> Result<(), Error> {
    let mut failures =
        Chart::lines("Figure 3a: failures by window", "window", "runs that fail").percent();
    let mut times = Chart::lines(
        "Figure 3b: convergence by window",
        "window",
        "time until all have decided",
    );
    for (users_per_server, count) in [(1, 5 * runs(run)), (20, runs(run))] {
        let mut points = Vec::new();
        for window in 1..=20 {
            let histories = Setting {
                users_per_server,
                window,
                ..PAPER
            }
            .runs(run, count)?;
            points.push((
                f64::from(window),
                failure_rate(&histories),
                mean(histories.iter().filter_map(|run| run.converged)),
            ));
        }
        let always = points.iter().take_while(|point| point.1 == 1.0).last();
        let never = points
            .iter()
            .rev()
            .take_while(|point| point.1 == 0.0)
            .last();
        let window = |point: Option<&(f64, f64, f64)>| point.map_or(f64::NAN, |point| point.0);
        if users_per_server == 1 {
            findings.number("Largest window that always fails", window(always), "4");
            findings.fraction("Failures with window 4", points[3].1, "100%");
            findings.fraction("Failures with window 11", points[10].1, "0%");
            findings.number("Smallest window that never fails", window(never), "11");
        } else {
            findings.fraction("Failures with window 5, 20 to a server", points[4].1, "0%");
        }
        let name = format!("{users_per_server} to a server");
        failures = failures.line(&name, points.iter().map(|point| (point.0, point.1)));
        times = times.line(&name, points.iter().map(|point| (point.0, point.2)));
    }
    findings.charts.extend([failures, times]);
    Ok(())
}

fn by_spread(run: &Run<'_>, findings: &mut Findings) -> Result<(), Error> {
    let single = Setting { spread: 1, ..PAPER }.runs(run, runs(run))?;
    findings.fraction(
        "Runs that reach full hits with spread 1",
        1.0 - failure_rate(&single),
        "none",
    );
    let mut times = Vec::new();
    for (spread, paper) in [
        (2, None),
        (3, Some("barely less")),
        (4, Some("more")),
        (5, Some("more")),
        (6, Some("more")),
    ] {
        let histories = Setting { spread, ..PAPER }.runs(run, runs(run))?;
        // Leaving out the runs that are still going would flatter a wide spread.
        let time = mean(
            histories
                .iter()
                .map(|run| run.converged.unwrap_or(HORIZON as f64)),
        );
        findings.number(format!("Time to converge, spread {spread}"), time, paper);
        times.push((f64::from(spread), time));
    }
    findings.charts.push(
        Chart::lines(
            "Figure 5: convergence by spread",
            "spread",
            "time to converge",
        )
        .line("time", times),
    );
    Ok(())
}

fn by_mean_spread(run: &Run<'_>, findings: &mut Findings) -> Result<(), Error> {
    let ranks = [
        ("worst user", 0, "2"),
        ("1st percentile", 10, "1.9"),
        ("5th percentile", 50, "1.7"),
        ("median", 500, "1"),
    ];
    let mut points = Vec::new();
    for tenths in 10..=20_u8 {
        let spread = f64::from(tenths) / 10.0;
        let histories = Setting {
            window: 10,
            single: 2.0 - spread,
            at_least: 200,
            ..PAPER
        }
        .runs(run, runs(run) / 2)?;
        // The median run, as the paper's "100%" cannot be a mean over runs that sometimes fail.
        let typical = |rank: usize| {
            let mut rates: Vec<_> = histories.iter().map(|run| run.hit_rates[rank]).collect();
            rates.sort_by(f64::total_cmp);
            rates[rates.len() / 2]
        };
        points.push((spread, ranks.map(|(_, rank, _)| typical(rank))));
    }
    let mut chart = Chart::lines(
        "Figure 6: only some users have two servers",
        "mean spread",
        "hit rate",
    )
    .percent();
    for (index, (name, _, paper)) in ranks.into_iter().enumerate() {
        let full = points
            .iter()
            .rev()
            .take_while(|point| point.1[index] == 1.0)
            .last();
        findings.number(
            format!("Mean spread that brings the {name} to 100%"),
            full.map_or(f64::NAN, |point| point.0),
            paper,
        );
        chart = chart.line(name, points.iter().map(|point| (point.0, point.1[index])));
    }
    findings.charts.push(chart);
    Ok(())
}

fn by_skew(run: &Run<'_>, findings: &mut Findings) -> Result<(), Error> {
    let mut chart = Chart::lines(
        "Figure 7: the worst user's hit rate, by skew",
        "time",
        "hit rate",
    )
    .percent();
    for (skew, paper) in [
        (0.0, "slowest"),
        (0.65, "faster"),
        (1.0, "faster"),
        (1.5, "fastest"),
    ] {
        let histories = Setting {
            skew,
            at_least: 120,
            ..PAPER
        }
        .runs(run, runs(run))?;
        findings.number(
            format!("Time to converge, Zipf {skew}"),
            convergence(&histories),
            paper,
        );
        chart = chart.line(
            &format!("Zipf {skew}"),
            over_time(&histories, |run| &run.minmax, 120),
        );
    }
    findings.charts.push(chart);
    Ok(())
}
