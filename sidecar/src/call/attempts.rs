//! Failover: asks one candidate after another until one answers.

use std::{
    pin::{Pin, pin},
    time::Instant,
};

use futures::future::{self, BoxFuture, Either};
use hitlane_routing::{health::patience, retry::Rescue};
use http::{HeaderMap, StatusCode, header};
use tokio::time::sleep;

use super::{Answer, Call};
use crate::{
    body::Outgoing,
    error::{Failure, Refusal},
    proxy::Target,
    upstream::Replay,
};

/// A copy's response gives way to the owner's, and a new owner's to the former one's.
const MAX_REPLACEMENTS: usize = 2;

impl Call {
    /// Asks `target`, and then for as long as it is safe the next candidates.
    pub(super) async fn ask_in_turn(&self, mut target: Target) -> Result<Answer, Refusal> {
        loop {
            let failure = match self.ask(&target, true).await {
                Ok(answer) => return Ok(answer),
                Err(failure) => failure,
            };
            let was_sent = !matches!(failure, Failure::Connect(_));
            // A member that times out was not found to hang, so it may still be at work.
            let is_final = matches!(failure, Failure::Timeout(_) | Failure::HeadTooLarge);
            let next = if is_final || (was_sent && !self.is_replayable()) {
                None
            } else {
                self.next_after(&target, was_sent)
            };
            target =
                next.ok_or_else(|| Refusal::Unanswered(target.upstream.to_string(), failure))?;
        }
    }

    /// Whether the client may have to get another response than this one.
    #[inline]
    pub(super) fn may_replace(&self, answer: &Answer) -> bool {
        answer.inspection.ask_instead.is_some() || self.calls_for_retry(answer)
    }

    fn calls_for_retry(&self, answer: &Answer) -> bool {
        let retry = &self.table.settings().retry;
        (self.route.as_ref()).is_some_and(|route| retry.covers(route.kind, answer.head.status))
            && self.is_replayable()
    }

    /// Gets the owner's response in place of a copy's that is refused, and the next candidate's in
    /// place of one whose status is in `retry.on`.
    pub(super) async fn replace(&self, mut answer: Answer) -> Result<Answer, Refusal> {
        for _ in 0..MAX_REPLACEMENTS {
            // Once the owner has failed, a copy is as good as any other stand-in.
            let tried = |member: &_| self.tries.lock().attempts.members().contains(member);
            let owner = answer.inspection.ask_instead.filter(|owner| !tried(owner));
            let Some(owner) = owner.and_then(|owner| self.proxy.routing()?.target(owner)) else {
                break;
            };
            self.throw_away(answer);
            answer = self.ask_in_turn(owner).await?;
        }
        while self.calls_for_retry(&answer)
            && let Some(next) = self.next_after(&answer.target, true)
            && let Ok(another) = self.ask_in_turn(next).await
        {
            self.throw_away(std::mem::replace(&mut answer, another));
        }
        Ok(answer)
    }

    fn ask_in_turn_boxed(&self, target: Target) -> BoxFuture<'_, Result<Answer, Refusal>> {
        Box::pin(self.ask_in_turn(target))
    }

    /// A body is streamed and not kept, so a request that has one cannot be sent twice.
    fn is_replayable(&self) -> bool {
        self.head.method.is_idempotent() && self.upload.is_none()
    }

    fn next_after(&self, failed: &Target, was_sent: bool) -> Option<Target> {
        let attempts = &mut self.tries.lock().attempts;
        attempts.note(failed.member);
        let mut routing = self.proxy.routing()?;
        let next = routing.fallback(self.route.as_ref(), attempts.members())?;
        if !attempts.take_another(was_sent, &mut routing.retries) {
            return None;
        }
        // Noted now and not when it fails, as two attempts can be under way at once.
        attempts.note(next.member);
        self.proxy.metrics().retries.inc();
        Some(next)
    }

    /// Asks one member. If it is found to hang and `may_hedge`, its successors get a chance too.
    pub(super) async fn ask(&self, target: &Target, may_hedge: bool) -> Result<Answer, Failure> {
        let (sent, timeouts) = (Instant::now(), &self.table.settings().timeouts);
        let mut exchange = pin!(self.exchange(target, sent));
        let overdue = pin!(tokio::time::sleep_until((sent + patience(timeouts)).into()));
        match future::select(exchange.as_mut(), overdue).await {
            Either::Left((result, _)) => result,
            Either::Right(_) => Box::pin(self.wait_out(exchange, target, sent, may_hedge)).await,
        }
    }

    /// Sees an overdue exchange to its end. It is never given up on suspicion alone: the member may
    /// only be waiting for a slow origin, which would be as slow for the next.
    async fn wait_out(
        &self,
        exchange: Pin<&mut (impl Future<Output = Result<Answer, Failure>> + Send)>,
        target: &Target,
        sent: Instant,
        may_hedge: bool,
    ) -> Result<Answer, Failure> {
        let mut own = pin!(async {
            tokio::select! {
                biased;
                result = exchange => result,
                failure = self.expiry(sent) => Err(self.blame(target, failure)),
            }
        });
        let cause = tokio::select! {
            biased;
            result = &mut own => return result,
            cause = self.hang(target, sent), if target.member.is_some() => cause,
        };
        let route = self
            .route
            .as_ref()
            .filter(|_| may_hedge && self.is_replayable());
        let next = match route.and_then(|route| Rescue::of(route.kind, cause)) {
            Some(Rescue::Race) => self.next_after(target, true),
            Some(Rescue::Replace) if self.has_successor(target) => {
                return Err(self.blame(target, Failure::Hung));
            }
            _ => None,
        };
        let Some(next) = next else {
            return own.await;
        };
        match future::select(own, self.ask_in_turn_boxed(next)).await {
            Either::Left((Ok(answer), _)) | Either::Right((Ok(answer), _)) => Ok(answer),
            Either::Left((Err(failure), backup)) => backup.await.map_err(|_| failure),
            Either::Right((Err(_), own)) => own.await,
        }
    }

    fn has_successor(&self, target: &Target) -> bool {
        let attempts = &mut self.tries.lock().attempts;
        attempts.note(target.member);
        (self.proxy.routing()).is_some_and(|routing| {
            routing
                .fallback(self.route.as_ref(), attempts.members())
                .is_some()
        })
    }

    /// Completes when nothing has moved for `timeouts.response`. A long upload keeps it off.
    async fn expiry(&self, sent: Instant) -> Failure {
        let limit = self.table.settings().timeouts.response;
        loop {
            let (moved, awaits_client) = self
                .upload
                .as_ref()
                .map_or((sent, false), |upload| upload.progress());
            match limit.checked_sub(moved.max(sent).elapsed()) {
                Some(left) => sleep(left).await,
                None if awaits_client => return Failure::Upload,
                None => return Failure::Timeout(limit),
            }
        }
    }

    async fn exchange(&self, target: &Target, sent: Instant) -> Result<Answer, Failure> {
        let replay = if self.is_replayable() {
            Replay::Safe
        } else {
            Replay::Unsafe
        };
        let connect = self.table.settings().timeouts.connect;
        let result = target
            .upstream
            .send(|| self.request(), replay, connect)
            .await;
        let (response, mut lease) = result.map_err(|failure| self.blame(target, failure))?;
        let (head, mut body) = response.into_parts();
        let wants_digest = self
            .route
            .as_ref()
            .is_some_and(|route| route.compares_versions());
        let start = lease
            .gather(&mut body, wants_digest && may_be_short(&head.headers))
            .await;
        let start = start.map_err(|error| self.blame(target, Failure::Broken(error)))?;
        let arrived = Instant::now();
        let (whole, latency) = (start.is_whole.then_some(&*start.bytes), arrived - sent);
        let (verdict, inspection) = self.inspect(
            target,
            (head.status, &head.headers),
            whole,
            latency,
            arrived,
        );
        Ok(Answer {
            target: target.clone(),
            head,
            start,
            body,
            lease,
            verdict,
            inspection,
            arrived,
            latency,
        })
    }

    fn request(&self) -> http::Request<Outgoing> {
        let headers = self.tries.lock().unsent.take();
        let mut request = self.head.request_with(
            headers.unwrap_or_else(|| self.head.headers.clone()),
            self.upload
                .clone()
                .map_or(Outgoing::Empty, Outgoing::Streamed),
        );
        let (link, upload) = (self.interims.clone(), self.upload.clone());
        hyper::ext::on_informational(&mut request, move |interim| {
            // hyper says "100 Continue" to the client by itself, when the body is first read.
            match (interim.status(), &upload, &link) {
                (StatusCode::CONTINUE, Some(upload), _) => upload.proceed(),
                (StatusCode::CONTINUE, None, _) | (_, _, None) => {}
                (status, _, Some(link)) => link.send_interim(status, interim.headers()),
            }
        });
        request
    }
}

/// Whether a body of unknown length is worth waiting for. Gathering would lose its trailers.
fn may_be_short(headers: &HeaderMap) -> bool {
    let kind = headers.get(header::CONTENT_TYPE);
    !headers.contains_key(header::TRAILER)
        && !kind.is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream"))
}
