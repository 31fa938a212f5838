//! One routed request: who is asked, and whose answer the client gets.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use hitlane_routing::{
    Inspection, RequestKind, Route, Table, Verdict,
    retry::Attempts,
    router::{Reason, Role},
};
use http::{HeaderMap, Response, StatusCode, Version, header, response};
use hyper::body::Incoming;
use parking_lot::Mutex;

use crate::{
    Proxy,
    body::{Body, Meter, Relay, Upload},
    error::Refusal,
    headers::{HITLANE_SERVER, Head, remove_hop_by_hop},
    listener::Link,
    proxy::Target,
    upstream::{Gathered, Lease, Upstream},
};

mod attempts;
mod copies;
mod suspicion;

/// A request on its way to members.
pub(crate) struct Call {
    proxy: Proxy,
    table: Arc<Table>,
    /// `None` if no member was usable, and the request goes to the origin.
    route: Option<Route>,
    head: Head,
    upload: Option<Upload>,
    /// Where 1xx answers go, if the client can take them.
    interims: Option<Arc<Link>>,
    tries: Mutex<Tries>,
}

/// The attempts that a request has used up.
#[derive(Default)]
struct Tries {
    attempts: Attempts,
    /// The head's own map, for the first attempt. hyper parses the answer into the map that it was
    /// given, and this one has room for that, where a copy would have to grow.
    unsent: Option<HeaderMap>,
}

/// The start of an answer, with the connection that its body comes over.
struct Answer {
    target: Target,
    head: response::Parts,
    /// The part of the body that has been read, and the rest.
    start: Gathered,
    body: Incoming,
    lease: Lease,
    verdict: Verdict,
    inspection: Inspection,
    arrived: Instant,
    latency: Duration,
}

/// What the client gets.
pub(crate) struct Delivery {
    pub(crate) response: Response<Body>,
    /// Set for a member's answer to a read.
    pub(crate) verdict: Option<Verdict>,
    pub(crate) server: Option<Arc<Upstream>>,
}

impl Call {
    pub(crate) fn new(
        proxy: Proxy,
        table: Arc<Table>,
        route: Option<Route>,
        head: Head,
        body: Option<Incoming>,
        interims: Option<Arc<Link>>,
    ) -> Self {
        let upload = body.map(|body| Upload::new(body, &head.headers));
        // A response that may yet be dropped must not have shown itself.
        let is_spread = route
            .as_ref()
            .is_some_and(|route| route.reason == Reason::Hot);
        let interims = interims.filter(|_| !is_spread);
        Self {
            proxy,
            table,
            route,
            head,
            upload,
            interims,
            tries: Mutex::default(),
        }
    }

    /// Gets the request answered, starting with `first`.
    pub(crate) async fn deliver(mut self, first: Target) -> Result<Delivery, Refusal> {
        let copy = self.head.headers.clone();
        self.tries.get_mut().unsent = Some(std::mem::replace(&mut self.head.headers, copy));
        if self
            .route
            .as_ref()
            .is_some_and(|route| !route.rivals.is_empty())
        {
            return Box::pin(self.hold_trial(first)).await;
        }
        let mut answer = self.ask_in_turn(first).await?;
        if self.may_replace(&answer) {
            answer = Box::pin(self.replace(answer)).await?;
        }
        let challenger = answer.inspection.copy_to;
        let delivery = self.hand_over(answer);
        if let Some(challenger) = challenger {
            self.warm(challenger);
        }
        Ok(delivery)
    }

    fn is_read(&self) -> bool {
        self.route
            .as_ref()
            .is_some_and(|route| route.kind != RequestKind::Write)
    }

    /// Shows the router the start of a response, and notes what it says of its member's health.
    pub(crate) fn inspect(
        &self,
        target: &Target,
        (status, headers): (StatusCode, &HeaderMap),
        body: Option<&[u8]>,
        latency: Duration,
        arrived: Instant,
    ) -> (Verdict, Inspection) {
        let (asked, now) = (&self.head.headers, self.proxy.clock(arrived));
        let member = self.route.as_ref().zip(target.member);
        let Some(((route, member), mut routing)) = member.zip(self.proxy.routing()) else {
            return (Verdict::Unknown, Inspection::default());
        };
        let verdict = match routing.router.verdict(route, member, status, headers) {
            Verdict::Miss if asked.contains_key(header::AUTHORIZATION) => Verdict::Uncacheable,
            verdict => verdict,
        };
        let response = hitlane_routing::Response {
            status,
            headers,
            body,
            verdict,
            latency,
        };
        let inspection = routing.router.inspect(route, asked, member, &response, now);
        drop(routing);
        if inspection.disagrees {
            self.proxy.metrics().disagreements.inc();
        }
        self.heard_from(target, status, verdict, now);
        (verdict, inspection)
    }

    /// Tells the router of an answer, and readies its body to be read.
    fn open(&self, answer: Answer, role: Role) -> (response::Parts, Relay) {
        let Answer {
            target,
            mut head,
            start,
            body,
            mut lease,
            verdict,
            arrived,
            latency,
            ..
        } = answer;
        let member = self.route.as_ref().zip(target.member);
        if let Some(((route, member), mut routing)) = member.zip(self.proxy.routing()) {
            routing.router.answered(
                route,
                member,
                role,
                verdict,
                latency,
                self.proxy.clock(arrived),
            );
        }
        self.proxy.metrics().count_exchange(&target, role);
        let closes = remove_hop_by_hop(&mut head.headers) || head.version != Version::HTTP_11;
        if closes || self.upload.is_some() {
            lease.pin_to_hyper();
        }
        let meter = Meter {
            proxy: self.proxy.clone(),
            member: member.map(|(route, member)| (route.clone(), member)),
            cross_zone: target.cross_zone,
            arrived,
            waited: latency,
            bytes: 0,
            is_cut_short: false,
        };
        (
            head,
            Relay::new(start, body, lease, meter, &self.table.settings().timeouts),
        )
    }

    fn hand_over(&self, answer: Answer) -> Delivery {
        let server = answer.target.upstream.clone();
        let verdict = (self.is_read() && answer.target.member.is_some()).then_some(answer.verdict);
        let (mut head, relay) = self.open(answer, Role::Delivered);
        head.version = Version::HTTP_11;
        if self.table.settings().server_header {
            head.headers.insert(HITLANE_SERVER, server.label().clone());
        }
        Delivery {
            response: Response::from_parts(head, Body::relay(relay)),
            verdict,
            server: Some(server),
        }
    }
}
