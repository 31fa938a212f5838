//! How long a queue to allow and how many servers to run, after section 3.3 of "Dynamic server
//! selection using fuzzy inference in content distribution networks".
//!
//! Each server is an M/M/1/B queue: Poisson arrivals, exponential service, and a request that
//! finds B others there is blocked.

use std::{f64::consts::SQRT_2, time::Duration};

/// The most work, in busy servers, that [`Server::cheapest`] will size: its search is linear.
const MAX_WORK: f64 = 100_000.0;
const MAX_QUEUE: u32 = 1_000_000_000;

/// Why a question has no answer.
#[derive(Debug, PartialEq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error("the service time must be longer than zero")]
    ServiceTime,
    #[error("the drop rate must be a fraction above 0 and at most 0.5, such as 0.05 for 5%")]
    DropRate,
    #[error(
        "the tolerance is too short: even a request that finds the server idle is late too often"
    )]
    TooStrict,
    #[error("the tolerance is over {MAX_QUEUE} service times, so the queue needs no limit")]
    TooLax,
    #[error("the request rate must be above 0, and keep at most {MAX_WORK} servers busy")]
    Rate,
    #[error("a cost must be between 0 and 1000000")]
    Cost,
}

/// A server with a limit on its queue.
#[derive(Clone, Copy, Debug)]
pub struct Server {
    service_time: f64,
    tolerance: f64,
    queue_limit: u32,
}

/// The traffic that a pool must carry.
#[derive(Clone, Copy, Debug)]
pub struct Demand {
    /// Requests a second.
    pub rate: f64,
    /// The mean round trip from client to server. A request takes two: one to connect.
    pub rtt: Duration,
    /// What one waiting request costs, in servers. Times the rate, it is the paper's c2 / c1.
    pub delay_cost: f64,
    /// What blocking a request costs, as a multiple of serving it. Times the work, it is c3 / c1.
    pub blocking_cost: f64,
}

/// What a number of servers gives.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Forecast {
    /// The number of servers.
    pub servers: u32,
    /// Offered work per server, which may pass 1.
    pub load: f64,
    /// The share of its time that a server is busy.
    pub utilisation: f64,
    /// The share of requests that find the queue full.
    pub blocking: f64,
    /// The mean time that a served request takes, round trips included.
    pub delay_seconds: f64,
    /// Servers, delay and blocking together, in servers.
    pub cost: f64,
}

impl Server {
    /// The server with the longest queue whose last request outwaits `tolerance` less often than
    /// `drop_rate`, by the paper's Gaussian approximation (equation 4).
    pub fn new(service_time: Duration, tolerance: Duration, drop_rate: f64) -> Result<Self, Error> {
        if service_time.is_zero() {
            return Err(Error::ServiceTime);
        }
        if !(drop_rate > 0.0 && drop_rate <= 0.5) {
            return Err(Error::DropRate);
        }
        let services = tolerance.div_duration_f64(service_time);
        let allowed = |queue: u32| {
            let queue = f64::from(queue);
            libm::erfc((services - queue) / queue.sqrt() / SQRT_2) / 2.0 < drop_rate
        };
        let mut good = 1;
        let mut bad = MAX_QUEUE;
        if !allowed(good) {
            return Err(Error::TooStrict);
        }
        if allowed(bad) {
            return Err(Error::TooLax);
        }
        while bad - good > 1 {
            let middle = good.midpoint(bad);
            *(if allowed(middle) { &mut good } else { &mut bad }) = middle;
        }
        Ok(Self {
            service_time: service_time.as_secs_f64(),
            tolerance: tolerance.as_secs_f64(),
            queue_limit: good,
        })
    }

    /// The most requests that the server holds, the one in service included.
    pub fn queue_limit(&self) -> u32 {
        self.queue_limit
    }

    /// The exact chance that the last request of a full queue outwaits the tolerance. The Erlang
    /// tail is heavier than the Gaussian one, so this can be above the drop rate that was asked for.
    pub fn worst_drop_rate(&self) -> f64 {
        let mean = self.tolerance / self.service_time;
        let poisson = |done: u32| {
            let done = f64::from(done);
            (done * mean.ln() - mean - libm::lgamma(done + 1.0)).exp()
        };
        // The limit is below the mean, so the terms only shrink.
        let terms = (0..self.queue_limit).rev().map(poisson);
        terms
            .take_while(|term| *term > 1e-18)
            .fold(0.0, |sum, term| sum + term)
    }

    /// The share of requests blocked at `load` (equation 5, in a form that cannot overflow).
    pub fn blocking(&self, load: f64) -> f64 {
        let x = load.ln();
        let states = f64::from(self.queue_limit) + 1.0;
        if (x * states).abs() < 1e-6 {
            return 1.0 / states;
        }
        if x * states < -700.0 {
            return 0.0;
        }
        (-x).exp_m1() / (-x * states).exp_m1()
    }

    /// The mean seconds that a served request spends at the server. Equation 6 is printed with a
    /// plus between its terms, where the Markov chain gives a minus.
    pub fn delay(&self, load: f64) -> f64 {
        let x = load.ln();
        let limit = f64::from(self.queue_limit);
        if (x * limit).abs() < 1e-6 {
            return self.service_time * (limit + 1.0) / 2.0;
        }
        self.service_time * (-1.0 / x.exp_m1() - limit / (-x * limit).exp_m1())
    }

    /// What `servers` of these give when they share `demand` evenly.
    pub fn outcome(&self, demand: &Demand, servers: u32) -> Result<Forecast, Error> {
        let work = demand.rate * self.service_time;
        if !(work > 0.0 && work <= MAX_WORK) {
            return Err(Error::Rate);
        }
        if ![demand.delay_cost, demand.blocking_cost]
            .iter()
            .all(|cost| (0.0..=1e6).contains(cost))
        {
            return Err(Error::Cost);
        }
        let servers = servers.max(1);
        let load = work / f64::from(servers);
        let blocking = self.blocking(load);
        let delay_seconds = self.delay(load) + 2.0 * demand.rtt.as_secs_f64();
        Ok(Forecast {
            servers,
            load,
            utilisation: load * (1.0 - blocking),
            blocking,
            delay_seconds,
            cost: f64::from(servers)
                + demand.delay_cost * demand.rate * delay_seconds
                + demand.blocking_cost * work * blocking,
        })
    }

    /// The number of servers with the least cost (equation 3).
    pub fn cheapest(&self, demand: &Demand) -> Result<Forecast, Error> {
        // The cost is not convex, since a full queue caps the delay, so every count is tried until
        // the servers alone, with no queueing at all, cost more than the best so far.
        let unqueued = self.service_time + 2.0 * demand.rtt.as_secs_f64();
        let least = demand.delay_cost * demand.rate * unqueued;
        let mut best = self.outcome(demand, 1)?;
        for servers in 2..u32::MAX {
            if f64::from(servers) + least >= best.cost {
                break;
            }
            let outcome = self.outcome(demand, servers)?;
            if outcome.cost < best.cost {
                best = outcome;
            }
        }
        Ok(best)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn server(tolerance: f64, drop_rate: f64) -> Result<Server, Error> {
        Server::new(
            Duration::from_millis(200),
            Duration::from_secs_f64(tolerance),
            drop_rate,
        )
    }

    #[test]
    fn the_papers_queue_limit_is_18() {
        let paper = server(5.0, 0.05).unwrap();
        assert_eq!(paper.queue_limit(), 18);
        assert_eq!(server(6.0, 0.003).unwrap().queue_limit(), 18);
        // P(Poisson(25) <= 17), from tables.
        assert!((paper.worst_drop_rate() - 0.0605).abs() < 1e-4);
    }

    #[test]
    fn the_closed_forms_agree_with_the_markov_chain() {
        let server = server(5.0, 0.05).unwrap();
        for load in [1e-300, 0.1, 0.9, 1.0 - 1e-9, 1.0, 1.001, 1.6, 1e5_f64] {
            let states: Vec<f64> = (0..=18).map(|held| load.powi(held)).collect();
            let blocking = states[18] / states.iter().sum::<f64>();
            let waits = (1..=18)
                .zip(&states)
                .map(|(turn, p)| f64::from(turn) * 0.2 * p);
            let delay = waits.sum::<f64>() / states[..18].iter().sum::<f64>();
            assert!((server.blocking(load) - blocking).abs() < 1e-7, "{load}");
            assert!((server.delay(load) - delay).abs() < 1e-7, "{load}");
        }
    }

    #[test]
    fn no_other_number_of_servers_is_cheaper() {
        let server = server(5.0, 0.05).unwrap();
        for (delay_cost, blocking_cost) in [(0.1, 20.0), (0.0, 0.0), (5.0, 0.0), (0.0, 1e6)] {
            let rtt = Duration::from_millis(10);
            let demand = Demand {
                rate: 54.0,
                rtt,
                delay_cost,
                blocking_cost,
            };
            let best = server.cheapest(&demand).unwrap();
            assert!((1..500).all(|n| server.outcome(&demand, n).unwrap().cost >= best.cost));
        }
    }

    #[test]
    fn questions_without_an_answer_are_refused() {
        assert_eq!(server(0.3, 0.05).err(), Some(Error::TooStrict));
        assert_eq!(server(1e12, 0.05).err(), Some(Error::TooLax));
        for drop_rate in [0.0, 5.0, f64::NAN] {
            assert_eq!(server(5.0, drop_rate).err(), Some(Error::DropRate));
        }
    }
}
