//! The choice of members for one request, and what its answer teaches.

use std::{
    convert::Infallible,
    net::SocketAddr,
    sync::{Arc, Once},
    time::{Duration, Instant},
};

use envoy_types::pb::envoy::service::ext_proc::v3::HttpHeaders;
use hitlane_routing::{MemberId, RequestKind, Route, Table, router::Role};
use http::{HeaderMap, Method, StatusCode, header};

use super::messages;
use crate::{Proxy, body::Meter, call::Call, error::Refusal, headers::Head, proxy::Target};

/// The first choice, and one for each of two retries.
const CHOICES: usize = 3;

/// Envoy adds this to an upstream's answers, and not to its own.
const FROM_UPSTREAM: &str = "x-envoy-upstream-service-time";

pub(super) struct Pick {
    proxy: Proxy,
    table: Arc<Table>,
    route: Route,
    head: Head,
    started: Instant,
    /// The members for Envoy to try, in order.
    choices: Vec<(Target, SocketAddr)>,
}

impl Pick {
    pub(super) async fn new(
        proxy: &Proxy,
        headers: HttpHeaders,
        started: Instant,
    ) -> Result<Self, Refusal> {
        let has_body = !headers.end_of_stream;
        let head = Head::new(messages::request(headers)?, false, proxy)?;
        let (table, route, targets) = choose(proxy, &head, has_body, started)?;
        let mut pick = Self {
            proxy: proxy.clone(),
            table,
            route,
            head,
            started,
            choices: Vec::new(),
        };
        let mut unresolved = None;
        for target in targets {
            match target
                .upstream
                .resolve(pick.table.settings().timeouts.connect)
                .await
            {
                // Envoy's cluster has a name's IPv4 addresses, and its IPv6 ones only failing those.
                Ok(found) => {
                    let endpoint = found.into_iter().min_by_key(SocketAddr::is_ipv6);
                    pick.choices
                        .extend(endpoint.map(|endpoint| (target, endpoint)));
                }
                Err(error) => {
                    let failure = crate::error::Failure::Connect(error);
                    proxy.blame(&target, &failure);
                    unresolved = Some(Refusal::Unanswered(target.upstream.to_string(), failure));
                }
            }
        }
        if pick.choices.is_empty() {
            let no_member = proxy.ready()?.no_member();
            return Err(unresolved.unwrap_or(no_member));
        }
        pick.route
            .rivals
            .iter()
            .for_each(|&rival| pick.call().warm(rival));
        Ok(pick)
    }

    pub(super) fn endpoints(&self) -> impl Iterator<Item = SocketAddr> {
        self.choices.iter().map(|&(_, endpoint)| endpoint)
    }

    /// Runs while the answer is awaited. It cannot save this request from a member that hangs, but
    /// takes the member out of use for the next.
    pub(super) async fn watch_over(&self) -> Infallible {
        let timeouts = &self.table.settings().timeouts;
        tokio::time::sleep_until((self.started + timeouts.silence).into()).await;
        if let Some((first, _)) = self.choices.first() {
            self.call().hang(first, self.started).await;
        }
        std::future::pending().await
    }

    /// Takes in the start of the answer. Returns the name for `Hitlane-Server`, if there is to be one.
    pub(super) fn settle(
        mut self,
        served: Option<SocketAddr>,
        status: StatusCode,
        headers: &HeaderMap,
    ) -> Option<String> {
        let (arrived, metrics) = (Instant::now(), self.proxy.metrics());
        let latency = arrived - self.started;
        let is_envoys_own = status.is_server_error() && !headers.contains_key(FROM_UPSTREAM);
        let target = served
            .filter(|_| !is_envoys_own)
            .and_then(|served| self.target_at(served));
        let Some((member, target)) = target.and_then(|target| Some((target.member?, target)))
        else {
            metrics.count_answer(status, None, latency);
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

        let call = self.call();
        let (verdict, inspection) =
            call.inspect(&target, (status, headers), None, latency, arrived);
        let now = self.proxy.clock(arrived);
        self.proxy.routing()?.router.answered(
            &self.route,
            member,
            Role::Delivered,
            verdict,
            latency,
            now,
        );
        metrics.count_exchange(&target, Role::Delivered);
        metrics.count_answer(
            status,
            (self.route.kind != RequestKind::Write).then_some(verdict),
            latency,
        );
        drop(Meter {
            proxy: self.proxy.clone(),
            member: Some((self.route.clone(), member)),
            cross_zone: target.cross_zone,
            arrived,
            // The body does not pass through here, so nothing is known against its speed.
            waited: Duration::ZERO,
            bytes: self.body_length(status, headers).unwrap_or(0),
            is_cut_short: false,
        });
        if let Some(challenger) = inspection.copy_to {
            call.warm(challenger);
        }
        self.table
            .settings()
            .server_header
            .then(|| target.upstream.name().to_owned())
    }

    /// The request as the proxy itself would send it, for copies.
    fn call(&self) -> Call {
        let (route, head) = (Some(self.route.clone()), self.head.clone());
        Call::new(
            self.proxy.clone(),
            self.table.clone(),
            route,
            head,
            None,
            None,
        )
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
        let routing = self.proxy.routing()?;
        let table = routing.router.table();
        let (index, _) = (0..)
            .zip(table.members())
            .find(|(_, member)| member.address == address)?;
        routing.target(table.id(index))
    }

    fn body_length(&self, status: StatusCode, headers: &HeaderMap) -> Option<u64> {
        let has_body = self.head.method != Method::HEAD && status != StatusCode::NOT_MODIFIED;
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
        let Ok(runtime) = tokio::runtime::Handle::try_current() else {
            return;
        };
        for (target, _) in self.choices.drain(..) {
            let slots = self
                .proxy
                .routing()
                .map(|routing| routing.upstreams.copies.clone());
            let Some(slot) = slots.and_then(|slots| slots.try_acquire_owned().ok()) else {
                return;
            };
            let (proxy, table) = (self.proxy.clone(), self.table.clone());
            runtime.spawn(async move {
                proxy.check_on(&target, &table.settings().timeouts).await;
                drop(slot);
            });
        }
    }
}

fn choose(
    proxy: &Proxy,
    head: &Head,
    has_body: bool,
    now: Instant,
) -> Result<(Arc<Table>, Route, Vec<Target>), Refusal> {
    let mut routing = proxy.ready()?;
    let table = routing.router.table().clone();
    // Envoy would take it to one member only, and its clients may be anyone.
    if table.settings().purge.covers(head.method.as_str()) {
        return Err(Refusal::PurgeForbidden);
    }
    // Envoy passes the response on as it comes.
    let request = head.for_routing(&table, has_body).without_recourse();
    let route = routing
        .router
        .decide(&request, proxy.clock(now))
        .ok_or_else(|| routing.no_member())?;
    let mut members: Vec<MemberId> = vec![route.member];
    while members.len() < CHOICES
        && let Some(next) = routing.router.failover(&route, &members)
    {
        members.push(next);
    }
    let targets = members
        .into_iter()
        .filter_map(|member| routing.target(member))
        .collect();
    Ok((table, route, targets))
}

fn warn_of_missing_metadata() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        tracing::warn!(
            "Envoy does not say which member answered, so hits are not counted: route to the \
             cluster NAMESPACE/POOL/picker, and put envoy.lb in the filter's forwarding_namespaces"
        );
    });
}
