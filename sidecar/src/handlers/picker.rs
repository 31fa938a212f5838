//! The choice of members for one request, and what its response teaches.

use std::collections::HashSet;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::{Arc, Once};
use std::time::{Duration, Instant};

use envoy_types::pb::envoy::service::ext_proc::v3::HttpHeaders;
use hitlane_routing::exchange::Mode;
use hitlane_routing::health::HealthCheck;
use hitlane_routing::route::{Peer, Role};
use hitlane_routing::{Address, Exchange, MemberId, RequestKind, Table};
use hitlane_upstream::Failure;
use http::{HeaderMap, Method, StatusCode, header};

use super::envoy;
use crate::exchange::attempt::Outbound;
use crate::exchange::driver::Driver;
use crate::exchange::{meter::Meter, study::study};
use crate::message::error::LocalReply;
use crate::message::head::{Framing, Head};
use crate::pool::health_check;
use crate::pool::routing::Target;
use crate::pool::state::Pool;

/// The first choice, and one for each of two retries.
const CHOICES: usize = 3;

/// Envoy adds this to an upstream's responses, and not to its own.
const FROM_UPSTREAM: &str = "x-envoy-upstream-service-time";

pub(crate) struct Pick {
    pool: Arc<Pool>,
    request: Arc<Outbound>,
    /// It sends the copies, and watches the first choice's health. `None` once this is dropped.
    driver: Option<Driver>,
    started: Instant,
    /// The members for Envoy to try, in order.
    choices: Vec<(Target, SocketAddr)>,
}

impl Pick {
    pub(crate) async fn new(
        pool: &Arc<Pool>,
        headers: HttpHeaders,
        subset: Option<&HashSet<SocketAddr>>,
        started: Instant,
    ) -> Result<Self, LocalReply> {
        let has_body = !headers.end_of_stream;
        let (parts, as_sent) = envoy::request(headers)?;
        let head = Head::new(parts, as_sent, Framing::None, &pool.name, &pool.mark)?;
        let (driver, targets) = choose(pool, head, has_body, subset, started)?;
        let request = driver.request.clone();
        let mut choices = Vec::new();
        let mut unresolved = None;
        for target in targets {
            match target
                .upstream
                .resolve(request.table.settings().timeouts.connect)
                .await
            {
                // Envoy's cluster has a name's IPv4 addresses, and its IPv6 ones only failing those.
                Ok(found) => {
                    let is_allowed =
                        |it: &SocketAddr| subset.is_none_or(|subset| subset.contains(it));
                    let endpoint =
                        (found.into_iter().filter(is_allowed)).min_by_key(SocketAddr::is_ipv6);
                    choices.extend(endpoint.map(|endpoint| (target, endpoint)));
                }
                Err(error) => {
                    let failure = Failure::Connect(error);
                    let now = pool.clock(Instant::now());
                    let blame = |member| {
                        let members = &mut pool.routing()?.router.members;
                        HealthCheck::blame(members, member, failure.fault(), now)
                    };
                    if let Some(ejected) = target.member.and_then(blame) {
                        health_check::start(
                            pool,
                            ejected,
                            HeaderMap::new(),
                            Some(failure.to_string()),
                        );
                    }
                    unresolved = Some(LocalReply::Unanswered(
                        target.upstream.name.clone(),
                        failure,
                    ));
                }
            }
        }
        if choices.is_empty() {
            return Err(unresolved.unwrap_or(pool.ready()?.no_member()));
        }
        Ok(Self {
            pool: pool.clone(),
            request,
            driver: Some(driver),
            started,
            choices,
        })
    }

    pub(crate) fn endpoints(&self) -> impl Iterator<Item = SocketAddr> {
        self.choices.iter().map(|&(_, endpoint)| endpoint)
    }

    /// Runs while the response is awaited. It cannot save this request from a member that hangs, but
    /// takes the member out of use for the next.
    pub(crate) async fn watch_over(&mut self) -> Infallible {
        if let Some(driver) = &mut self.driver {
            driver.run().await;
        }
        std::future::pending().await
    }

    /// Takes in the start of the response. Returns the name for `Hitlane-Server`, if there is to be one.
    pub(crate) fn settle(
        mut self,
        served: Option<SocketAddr>,
        status: StatusCode,
        headers: &HeaderMap,
    ) -> Option<String> {
        let arrived = Instant::now();
        let metrics = &self.pool.metrics;
        let latency = arrived - self.started;
        let is_envoys_own = status.is_server_error() && !headers.contains_key(FROM_UPSTREAM);
        let target = served
            .filter(|_| !is_envoys_own)
            .and_then(|served| self.target_at(served));
        let Some((member, target)) = target.and_then(|target| Some((target.member?, target)))
        else {
            metrics.count_response(status, None.into(), latency);
            if served.is_none() && !is_envoys_own {
                warn_of_missing_metadata();
                self.choices.clear();
            }
            return None;
        };
        // Those that are left when this is dropped are the ones that Envoy passed over.
        let position = self
            .choices
            .iter()
            .position(|(choice, _)| choice.member == Some(member));
        self.choices.truncate(position.unwrap_or(CHOICES));

        let driver = self.driver.as_mut()?;
        let cache_status = driver.observe(member, status, headers, latency, arrived)?;
        let route = driver.route()?.clone();
        let response = hitlane_routing::Response {
            status,
            headers,
            body: None,
            cache_status,
            latency,
        };
        let sample = study(&self.pool, &self.request, &route, &response, &[], arrived);
        metrics.count_exchange(&target, Role::Delivered);
        metrics.count_response(
            status,
            (route.kind != RequestKind::Write)
                .then_some(cache_status)
                .into(),
            latency,
        );
        drop(Meter {
            pool: self.pool.clone(),
            member: Some((route, member)),
            cross_zone: target.cross_zone,
            arrived,
            // The body does not pass through here, so nothing is known against its speed.
            waited: Duration::ZERO,
            bytes: self.body_length(status, headers).unwrap_or(0),
            missed: None,
            sample,
            is_cut_short: false,
        });
        self.request
            .table
            .settings()
            .server_header
            .then(|| target.upstream.name.clone())
    }

    /// Envoy hashes for itself when it has run out of choices, so it may have used any member.
    fn target_at(&self, served: SocketAddr) -> Option<Target> {
        if let Some((target, _)) = self
            .choices
            .iter()
            .find(|(_, endpoint)| *endpoint == served)
        {
            return Some(target.clone());
        }
        let address = served.try_into().ok()?;
        let routing = self.pool.routing()?;
        let table = routing.router.table();
        let (index, _) = (0..)
            .zip(table.members())
            .find(|(_, member)| member.address == address)?;
        routing.target(Peer::Member(table.id(index)))
    }

    fn body_length(&self, status: StatusCode, headers: &HeaderMap) -> Option<u64> {
        let has_body =
            self.request.head.method != Method::HEAD && status != StatusCode::NOT_MODIFIED;
        headers
            .get(header::CONTENT_LENGTH)
            .filter(|_| has_body)?
            .to_str()
            .ok()?
            .parse()
            .ok()
    }
}

/// A choice that did not answer may have failed. It may also be one that Envoy has not heard of
/// yet, or the client may have left. So it is pinged, and ejected only if that fails too.
impl Drop for Pick {
    fn drop(&mut self) {
        self.driver.take().into_iter().for_each(Driver::finish);
        let now = self.pool.clock(Instant::now());
        for member in self.choices.iter().filter_map(|(target, _)| target.member) {
            let ping = (self.pool.routing())
                .and_then(|mut it| HealthCheck::ping(&mut it.router.members, member, now));
            if let Some(ping) = ping {
                health_check::start(&self.pool, ping, HeaderMap::new(), None);
            }
        }
    }
}

fn choose(
    pool: &Arc<Pool>,
    head: Head,
    has_body: bool,
    subset: Option<&HashSet<SocketAddr>>,
    now: Instant,
) -> Result<(Driver, Vec<Target>), LocalReply> {
    let mut routing = pool.ready()?;
    let now = pool.clock(now);
    let table = routing.router.table().clone();
    // Envoy would take it to one member only, and its clients may be anyone.
    if table
        .settings()
        .purge
        .covers_request(head.method.as_str(), head.target())
    {
        return Err(LocalReply::PurgeForbidden);
    }
    // Envoy passes the response on as it comes.
    let request = head.for_routing(&table, has_body).without_version_check();
    let route = (routing.router.decide(&request, now)).ok_or_else(|| routing.no_member())?;
    let mut passed = subset.map_or_else(Vec::new, |subset| outside(&table, subset));
    let mut members = Vec::from_iter(Some(route.member).filter(|it| !passed.contains(it)));
    passed.push(route.member);
    while members.len() < CHOICES
        && let Some(next) = routing.router.failover(&route, &passed)
    {
        members.push(next);
        passed.push(next);
    }
    let targets = members
        .into_iter()
        .filter_map(|member| routing.target(Peer::Member(member)))
        .collect();
    let mode = Mode::Delegated;
    let exchange = Exchange::new(&mut routing.router, Some(route), mode, now);
    let exchange = exchange.ok_or_else(|| routing.no_member())?;
    let request = Outbound::new(table, head, None, mode);
    Ok((Driver::new(pool.clone(), exchange, request, None), targets))
}

/// The members that are known not to be in `subset`. One with a DNS name has to be resolved first.
fn outside(table: &Table, subset: &HashSet<SocketAddr>) -> Vec<MemberId> {
    let is_outside = |address: &Address| {
        (address.ip()).is_some_and(|ip| !subset.contains(&(ip, address.port()).into()))
    };
    let members = (0..).zip(table.members());
    let outside = members.filter(|(_, member)| is_outside(&member.address));
    outside.map(|(index, _)| table.id(index)).collect()
}

fn warn_of_missing_metadata() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        tracing::warn!(
            "Envoy does not say which member answered, so hits are not counted: put \
             upstream.address in the filter's response_attributes"
        );
    });
}
