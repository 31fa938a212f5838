//! `hitlane top`: the URLs and prefixes that cost the origin most, live.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::{Context, ensure};
use console::Term;
use futures::future::join_all;
use hitlane_routing::sizing::{Cause, Costs, Top};
use hitlane_sidecar::commands::Command;
use serde::Serialize;

use super::remote::{self, Remote};
use super::{Output, Place, Scope, View, printable};
use crate::output::{self, percent};

/// Each takes a port-forward.
const MAX_PROXIES: usize = 16;

const EXAMPLES: &str = "\
Examples:
  kubectl hitlane top shop
  kubectl hitlane top shop --once --seconds 30 -o json
  hitlane top --admin 127.0.0.1:15079";

/// The command line of `hitlane top`.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The pool, as NAME or NAMESPACE/NAME [default: the only one]
    pool: Option<String>,
    /// How long each round watches
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u64).range(1..=60))]
    seconds: u64,
    /// Stop after one round, as it does when the output is no terminal
    #[arg(long)]
    once: bool,
    /// How many URLs, and how many prefixes
    #[arg(long, value_name = "N", default_value_t = 10)]
    rows: usize,
    /// How to print
    #[arg(short, long, value_enum, default_value_t, value_name = "FORMAT")]
    output: Output,
    #[command(flatten)]
    place: Place,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Report {
    seconds: u64,
    /// The proxies that were watched, and all that were found.
    watched: usize,
    proxies: usize,
    requests: u64,
    urls: Vec<Row>,
    prefixes: Vec<Row>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Row {
    name: String,
    origin_requests: u64,
    causes: Costs,
}

/// Watches until interrupted. Each round adds to the last.
pub async fn run(args: Args) -> anyhow::Result<()> {
    let is_live = !args.once && Term::stdout().is_term() && args.output == Output::Text;
    let (mut top, mut seconds) = (Top::default(), 0);
    loop {
        let proxies = proxies(&args).await?;
        let calls =
            (proxies.iter().take(MAX_PROXIES)).map(|it| it.call(Command::Top(args.seconds)));
        let (mut watched, mut failure) = (0, None);
        for result in join_all(calls).await {
            match result {
                Ok(more) => {
                    top.add(more);
                    watched += 1;
                }
                Err(error) => failure = Some(error),
            }
        }
        if let Some(error) = failure.filter(|_| watched == 0) {
            return Err(error);
        }
        seconds += args.seconds;
        if is_live {
            Term::stdout().clear_screen()?;
        }
        args.output.print(&Report {
            seconds,
            watched,
            proxies: proxies.len(),
            requests: top.requests,
            urls: rows(&top.urls, args.rows),
            prefixes: rows(&top.prefixes, args.rows),
        })?;
        if !is_live {
            return Ok(());
        }
    }
}

/// A sidecar's own `--admin` address has no status, and will do too.
async fn proxies(args: &Args) -> anyhow::Result<Vec<Remote>> {
    if let Some(admin) = args.place.admin {
        return Ok(vec![Remote::at(admin, args.pool.clone())]);
    }
    let scope = Scope {
        pool: args.pool.clone(),
        all_namespaces: false,
    };
    let view = View::open(&args.place, &scope)?;
    let pools = view.pools().await?;
    ensure!(
        pools.len() < 2,
        "there are several pools {}, so name one",
        view.place()
    );
    let pool =
        (pools.first()).with_context(|| format!("there is no ContentPool {}", view.place()))?;
    remote::all(&view, &pool.pool_name()).await
}

fn rows(all: &BTreeMap<String, Costs>, most: usize) -> Vec<Row> {
    let rows = all.iter().map(|(name, causes)| Row {
        name: name.clone(),
        origin_requests: causes.values().sum(),
        causes: causes.clone(),
    });
    let mut rows = Vec::from_iter(rows);
    rows.sort_by_key(|it| std::cmp::Reverse(it.origin_requests));
    rows.truncate(most);
    rows
}

fn words(cause: Cause) -> &'static str {
    match cause {
        Cause::Parameter => "split by a parameter",
        Cause::Host => "split by host",
        Cause::Vary => "split by Vary",
        Cause::Cookie => "passed for a cookie",
        Cause::SetCookie => "sets a cookie",
        Cause::Expired => "expired",
        Cause::Absent => "new or evicted",
        Cause::Uncacheable => "uncacheable",
        Cause::Error => "5xx",
        Cause::Write => "write",
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            seconds,
            watched,
            proxies,
            requests,
            ..
        } = self;
        writeln!(
            f,
            "{requests} requests in {seconds} s, through {watched} of {proxies} sidecars and gateways."
        )?;
        if self.urls.is_empty() {
            return write!(f, "None is known to have reached the origin.");
        }
        let cells = |row: &Row| {
            let mut causes = Vec::from_iter(
                row.causes
                    .iter()
                    .filter(|it| 5 * it.1 >= row.origin_requests),
            );
            causes.sort_by_key(|it| std::cmp::Reverse(it.1));
            [
                format!("{:.1}", row.origin_requests as f64 / *seconds as f64),
                percent(row.origin_requests as f64 / (*requests).max(row.origin_requests) as f64),
                Vec::from_iter(causes.iter().map(|it| words(*it.0))).join(", "),
                printable(&row.name),
            ]
        };
        for (title, rows) in [("PREFIX", &self.prefixes), ("URL", &self.urls)] {
            let header = ["TO ORIGIN/S", "OF ALL", "CAUSE", title];
            writeln!(f, "\n{}", output::table(&header, rows.iter().map(cells)))?;
        }
        Ok(())
    }
}
