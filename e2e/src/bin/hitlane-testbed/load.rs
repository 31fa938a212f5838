//! A paced stream of GETs that runs until it is stopped.

use std::time::Duration;

use anyhow::Result;
use futures::StreamExt;
use hitlane_e2e::testbed::{Answer, FAILURES_KEPT, Fetch, Load, Summary};
use rand::{SeedableRng, rngs::StdRng};
use rand_distr::{Distribution, Zipf};
use tokio::sync::{oneshot, watch};
use tokio::task::JoinHandle;
use tokio::time::MissedTickBehavior;

use crate::fetch::Http;

/// A load whose test has died ends by itself.
const LONGEST: Duration = Duration::from_secs(900);
const IN_FLIGHT: usize = 8;

pub struct Running {
    summary: watch::Receiver<Summary>,
    /// Dropping it ends the load.
    keep_going: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

impl Running {
    pub fn start(http: Http, load: Load) -> Result<Self> {
        let popularity = Zipf::new(f64::from(load.objects), load.skew)?;
        let mut random = StdRng::seed_from_u64(load.seed);
        let mut pace = tokio::time::interval(Duration::from_secs(1) / load.rate.max(1));
        pace.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let (keep_going, stopped) = oneshot::channel();
        let (tally, summary) = watch::channel(Summary::default());
        let task = tokio::spawn(async move {
            futures::stream::poll_fn(|context| pace.poll_tick(context).map(Some))
                .take_until(tokio::time::timeout(LONGEST, stopped))
                .map(|_| Fetch::object(popularity.sample(&mut random) as u64).via(&load.via))
                .for_each_concurrent(IN_FLIGHT, |fetch| {
                    let http = &http;
                    let tally = &tally;
                    async move {
                        let answer = http.fetch(&fetch).await;
                        tally.send_modify(|summary| record(summary, &fetch, &answer));
                    }
                })
                .await;
        });
        Ok(Self {
            summary,
            keep_going,
            task,
        })
    }

    pub fn progress(&self) -> Summary {
        self.summary.borrow().clone()
    }

    pub async fn stop(self) -> Result<Summary> {
        drop(self.keep_going);
        self.task.await?;
        Ok(self.summary.borrow().clone())
    }
}

fn record(summary: &mut Summary, fetch: &Fetch, answer: &Answer) {
    summary.requests += 1;
    if answer.status != 200 || !answer.body.starts_with(&format!("{} version ", fetch.path)) {
        summary.failed += 1;
        if summary.failures.len() < FAILURES_KEPT {
            summary.failures.push(format!(
                "request {}, {}: {answer:?}",
                summary.requests, fetch.path
            ));
        }
        return;
    }

    if let Some(server) = answer.server() {
        *summary.servers.entry(server.into()).or_default() += 1;
    }
}
