//! `hitlane plan`: a queue limit, and the cheapest number of servers.

use hitlane_sim::sizing::{Demand, Forecast, Server};
use humantime::Duration;
use serde::Serialize;

use crate::output::{percent, print, print_json, table};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  hitlane plan --service-time 200ms --tolerance 5s --drop-rate 0.05
  hitlane plan --service-time 200ms --tolerance 5s --rate 54 --servers 12")]
pub struct Args {
    /// The mean time that a server spends on a request, when it has no other
    #[arg(long, value_name = "DURATION")]
    service_time: Duration,
    /// How long a client waits before it gives up
    #[arg(long, value_name = "DURATION")]
    tolerance: Duration,
    /// The share of requests that may outwait the tolerance when the queue is full
    #[arg(long, value_name = "FRACTION", default_value_t = 0.05, value_parser = number)]
    drop_rate: f64,
    /// Requests a second to the whole pool; with it, the cheapest number of servers is found
    #[arg(long, value_name = "N", value_parser = number)]
    rate: Option<f64>,
    /// Also show what this many servers give
    #[arg(long, value_name = "N", requires = "rate", value_parser = clap::value_parser!(u32).range(1..))]
    servers: Option<u32>,
    /// The mean round trip from client to server
    #[arg(long, value_name = "DURATION", requires = "rate", default_value = "0s")]
    rtt: Duration,
    /// What one waiting request costs, in servers
    #[arg(long, value_name = "N", requires = "rate", default_value_t = 0.1)]
    delay_cost: f64,
    /// What blocking a request costs, as a multiple of serving it
    #[arg(long, value_name = "N", requires = "rate", default_value_t = 20.0)]
    blocking_cost: f64,
    #[command(flatten)]
    style: crate::output::Style,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Sizing {
    queue_limit: u32,
    worst_drop_rate: f64,
    by_load: Vec<AtLoad>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cheapest: Option<Forecast>,
    /// The cheapest, its neighbours, and the number that was asked about.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    by_servers: Vec<Forecast>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct AtLoad {
    load: f64,
    blocking: f64,
    delay_seconds: f64,
}

/// Such as `0.05`, `5%` or `10k`.
fn number(text: &str) -> Result<f64, String> {
    let units = [("%", "e-2"), ("k", "e3"), ("M", "e6")];
    let scaled = units
        .iter()
        .find_map(|(unit, power)| Some(format!("{}{power}", text.strip_suffix(unit)?)));
    (scaled.as_deref().unwrap_or(text).parse())
        .map_err(|_| "expected a number such as 0.05, 5% or 10k".into())
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let server = Server::new(
        args.service_time.into(),
        args.tolerance.into(),
        args.drop_rate,
    )?;
    let at_load = |load| AtLoad {
        load,
        blocking: server.blocking(load),
        delay_seconds: server.delay(load),
    };
    let mut sizing = Sizing {
        queue_limit: server.queue_limit(),
        worst_drop_rate: server.worst_drop_rate(),
        by_load: [0.5, 0.7, 0.8, 0.9, 1.0].map(at_load).into(),
        cheapest: None,
        by_servers: Vec::new(),
    };
    if let Some(rate) = args.rate {
        let demand = Demand {
            rate,
            rtt: args.rtt.into(),
            delay_cost: args.delay_cost,
            blocking_cost: args.blocking_cost,
        };
        let cheapest = server.cheapest(&demand)?;
        let near = cheapest.servers.saturating_sub(2).max(1)..=cheapest.servers + 2;
        let counts: std::collections::BTreeSet<_> = near.chain(args.servers).collect();
        sizing.by_servers = counts
            .into_iter()
            .map(|servers| server.outcome(&demand, servers))
            .collect::<Result<_, _>>()?;
        sizing.cheapest = Some(cheapest);
    }
    if args.style.is_json() {
        print_json(&sizing)
    } else {
        print(sizing.text())
    }
}

impl Sizing {
    fn text(&self) -> String {
        let limit = format!(
            "Queue limit: {} (the last request of a full queue is late {} of the time)",
            self.queue_limit,
            percent(self.worst_drop_rate)
        );
        let blocking = |share: f64| format!("{:.2}%", share * 100.0);
        let delay = |seconds: f64| format!("{:.1} ms", seconds * 1000.0);
        let Some(cheapest) = self.cheapest else {
            let rows = self.by_load.iter().map(|at| {
                [
                    percent(at.load),
                    blocking(at.blocking),
                    delay(at.delay_seconds),
                ]
            });
            let table = table(&["LOAD", "BLOCKING", "DELAY"], rows);
            return format!(
                "{limit}\n\n{table}\n\nGive --rate to find the cheapest number of servers."
            );
        };
        let rows = self.by_servers.iter().map(|with| {
            [
                with.servers.to_string(),
                percent(with.load),
                blocking(with.blocking),
                delay(with.delay_seconds),
                format!("{:.2}", with.cost),
            ]
        });
        let table = table(&["SERVERS", "LOAD", "BLOCKING", "DELAY", "COST"], rows);
        format!(
            "{limit}\nCheapest number of servers: {}\n\n{table}",
            cheapest.servers
        )
    }
}
