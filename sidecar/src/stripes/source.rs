//! Asks members for the stripes of one client's object.

use std::{ops::Range, sync::Arc, time::Instant};

use hitlane_routing::exchange::Mode;
use hitlane_routing::stripes::{self, Download, Fallback, Next, Piece, Retries, Trouble};
use hitlane_routing::{CacheStatus, Exchange, MemberId, Millis, Request, Route, Router};
use http::{Method, StatusCode, header};
use hyper::ext::ReasonPhrase;

use crate::exchange::attempt::Outbound;
use crate::exchange::driver::{Delivery, Driver};
use crate::io::session::Session;
use crate::message::error::LocalReply;
use crate::message::head::Head;
use crate::pool::state::Pool;

pub(crate) struct Source {
    pub(super) pool: Arc<Pool>,
    /// The client's.
    head: Head,
    /// The length of a stripe.
    pub(super) size: u64,
    began: Instant,
}

/// A response that has a piece, after so many bytes.
pub(crate) struct Opened {
    pub(crate) delivery: Delivery,
    pub(crate) skip: u64,
}

/// Why a piece cannot be had.
pub(crate) enum Lost {
    /// The object has changed.
    Superseded,
    /// It is of another version, or no stripe, and may have the same bytes all the same.
    Mismatched,
    /// This is the last response.
    Unusable(Box<Delivery>),
    Refused(LocalReply),
}

impl std::fmt::Display for Lost {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Superseded => f.write_str("the object has changed"),
            Self::Mismatched => f.write_str("its stripes do not match"),
            Self::Unusable(last) => {
                let status = last.response.status();
                write!(
                    f,
                    "no member gives a stripe of its version: the last said {status}"
                )
            }
            Self::Refused(local_reply) => local_reply.fmt(f),
        }
    }
}

impl Delivery {
    pub(crate) fn set_status(&mut self, status: StatusCode) {
        if std::mem::replace(self.response.status_mut(), status) != status {
            self.response.extensions_mut().remove::<ReasonPhrase>();
        }
    }

    pub(super) fn member(&self) -> Option<MemberId> {
        self.server.as_ref()?.member
    }

    pub(crate) fn cache_status(&self) -> CacheStatus {
        // With no member, it comes from the origin.
        self.cache_status.unwrap_or(CacheStatus::Uncacheable)
    }
}

impl Source {
    pub(crate) fn new(pool: Arc<Pool>, head: Head, size: u64) -> Arc<Self> {
        Arc::new(Self {
            pool,
            head,
            size,
            began: Instant::now(),
        })
    }

    /// The first stripe, under the client's conditions, and of no version that is known to be gone.
    pub(crate) async fn first(
        &self,
        is_head: bool,
        client: Option<&Arc<Session>>,
    ) -> Result<Delivery, LocalReply> {
        let mut retries = Retries::default();
        loop {
            let mut head = self.head_for(0, &stripes::extent(self.size, 0));
            head.method = if is_head { Method::HEAD } else { Method::GET };
            let delivery = self.ask(head, 0, &retries.next, client).await?;
            let cache_status = delivery.cache_status();
            let headers = delivery.response.headers();
            let is_superseded = self.with_router(|router, request, _| {
                router.stripes.is_superseded(request, cache_status, headers)
            })?;
            if !is_superseded || !self.retry(&mut retries, Trouble::OtherVersion, &delivery) {
                return Ok(delivery);
            }
        }
    }

    /// Asks until a response has `piece` in the download's version.
    pub(crate) async fn open(
        &self,
        download: &Download,
        piece: &Piece,
        retries: &mut Retries,
    ) -> Result<Opened, Lost> {
        loop {
            let mut head = self.head_for(piece.index, &download.range_for(piece));
            for name in [
                header::IF_MATCH,
                header::IF_NONE_MATCH,
                header::IF_MODIFIED_SINCE,
                header::IF_UNMODIFIED_SINCE,
            ] {
                head.headers.remove(name);
            }
            let delivery = self.ask(head, piece.index, &retries.next, None).await;
            let delivery = delivery.map_err(Lost::Refused)?;
            let response = &delivery.response;
            let status = response.status();
            let headers = response.headers();
            match download.check(piece, status, headers) {
                Ok(skip) => return Ok(Opened { delivery, skip }),
                Err(trouble) if self.retry(retries, trouble, &delivery) => continue,
                Err(_) => {}
            }
            let began = self.pool.clock(self.began);
            let noted = self.with_router(|router, request, now| {
                if download.is_spent(status) {
                    router.stripes.note_single_use(self.head.target());
                } else if retries.is_superseded() {
                    router
                        .stripes
                        .note_superseded(request, download, began, now);
                // An error may pass. A success that is no stripe would come again.
                } else if status.is_success() {
                    router
                        .stripes
                        .note_fallback(request, Some(Fallback::Unsteady), now);
                }
            });
            noted.map_err(Lost::Refused)?;
            return Err(match () {
                () if download.may_have_same_bytes(status, headers) => Lost::Mismatched,
                () if retries.is_superseded() => Lost::Superseded,
                () => Lost::Unusable(Box::new(delivery)),
            });
        }
    }

    /// The client's own request, as it came.
    pub(super) async fn whole(&self) -> Result<Delivery, LocalReply> {
        let decide = |router: &mut Router, request: &Request<'_>, now| router.decide(request, now);
        self.send(self.head.clone(), None, decide).await
    }

    /// Has the URL read unstriped for a while.
    pub(crate) fn fall_back(&self, why: Option<Fallback>) -> Result<(), LocalReply> {
        self.with_router(|router, request, now| router.stripes.note_fallback(request, why, now))
    }

    /// Says whether to ask again.
    pub(super) fn retry(&self, retries: &mut Retries, trouble: Trouble, last: &Delivery) -> bool {
        let goes_on = retries.note(trouble, last.member(), last.cache_status());
        self.pool.metrics.stripes.retries[trouble as usize].inc_by(goes_on.into());
        goes_on
    }

    /// Calls `then` with the router, the client's request, and the time.
    fn with_router<T>(
        &self,
        then: impl FnOnce(&mut Router, &Request<'_>, Millis) -> T,
    ) -> Result<T, LocalReply> {
        let router = &mut self.pool.ready()?.router;
        let now = Instant::now();
        let request = self.head.for_routing(router.table(), false);
        Ok(then(router, &request, self.pool.clock(now)))
    }

    fn head_for(&self, index: u64, range: &Range<u64>) -> Head {
        let mut head = self.head.clone();
        let whole = stripes::extent(self.size, index);
        head.headers.remove(header::IF_RANGE);
        (head.headers).insert(header::RANGE, stripes::range_header(range));
        (head.headers).insert(stripes::HEADER, stripes::range_header(&whole));
        head
    }

    async fn ask(
        &self,
        mut head: Head,
        index: u64,
        next: &Next,
        client: Option<&Arc<Session>>,
    ) -> Result<Delivery, LocalReply> {
        if let Next::Refresh(_) = next {
            head.headers.insert(stripes::STEP, stripes::REFRESH);
        }
        head.headers.entry(stripes::STEP).or_insert(stripes::PLAIN);
        let is_head = head.method == Method::HEAD;
        let decide = |router: &mut Router, request: &Request<'_>, now| {
            stripes::decide(router, &request.for_stripe(index, is_head), next, now)
        };
        self.send(head, client, decide).await
    }

    async fn send(
        &self,
        head: Head,
        client: Option<&Arc<Session>>,
        decide: impl FnOnce(&mut Router, &Request<'_>, Millis) -> Option<Route>,
    ) -> Result<Delivery, LocalReply> {
        let (table, exchange) = self.with_router(|router, request, now| {
            let route = decide(router, request, now);
            let exchange = Exchange::new(router, route, Mode::Replayable, now);
            (router.table().clone(), exchange)
        })?;
        let Some(exchange) = exchange else {
            return Err(self.pool.ready()?.no_member());
        };
        let request = Outbound::new(table, head, None, Mode::Replayable);
        let mut driver = Driver::new(self.pool.clone(), exchange, request, client);
        let result = driver.run().await;
        let mut delivery = driver.conclude(result)?;
        let status = stripes::label(delivery.response.status(), delivery.response.headers_mut());
        delivery.set_status(status);
        Ok(delivery)
    }
}
