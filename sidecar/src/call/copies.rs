//! Copies of a request: to rivals in a trial, and to the challenger in a handoff.

use std::{pin::pin, sync::Arc, time::Duration};

use futures::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use hitlane_routing::{MemberId, Verdict, router::Role, settings::Strategy};
use http_body_util::BodyExt;
use tokio::sync::OwnedSemaphorePermit;

use super::{Answer, Call, Delivery};
use crate::{error::Refusal, proxy::Target};

/// A copy is read to its end, as several caches abandon a fill when the client leaves. But not
/// past this size.
const MAX_COPY_BYTES: usize = 32 << 20;

/// How long the incumbent's miss waits for a rival's hit. A hit that is coming is about as quick.
const GRACE: Duration = Duration::from_millis(5);

/// Keeps a copy counted against the limit for as long as it is under way.
type Slot = Option<OwnedSemaphorePermit>;

enum Entry {
    Incumbent(Result<Answer, Refusal>),
    Rival(Option<Answer>, Slot),
}

impl Call {
    /// A member to copy to, unless too many copies are under way.
    fn copy_target(&self, member: MemberId) -> Option<(Target, Slot)> {
        let slot = self.copy_slot()?;
        Some((self.proxy.routing()?.target(member)?, Some(slot)))
    }

    fn copy_slot(&self) -> Slot {
        let slots = self.proxy.routing()?.upstreams.copies.clone();
        slots.try_acquire_owned().ok()
    }

    /// Disposes of a response that another replaces. A miss is read on, for its cache to store.
    pub(super) fn throw_away(&self, answer: Answer) {
        let is_a_fetch = answer.verdict != Verdict::Hit && !answer.start.is_whole;
        match is_a_fetch.then(|| self.copy_slot()).flatten() {
            Some(slot) => drop(tokio::spawn(self.discard(answer, Some(slot)))),
            None => drop(self.open(answer, Role::Copy)),
        }
    }

    /// Sends the request to the member that takes its key over next, in the background.
    pub(crate) fn warm(mut self, challenger: MemberId) {
        let Some((target, slot)) = self.copy_target(challenger) else {
            return;
        };
        self.interims = None;
        tokio::spawn(async move {
            if let Ok(answer) = self.ask(&target, false).await {
                self.discard(answer, slot).await;
            }
        });
    }

    /// Asks the incumbent and its rivals at once. The client gets the first hit that has the
    /// incumbent's version, or else the incumbent's response. Under MaxBitRate it gets the leader's.
    pub(super) async fn hold_trial(mut self, incumbent: Target) -> Result<Delivery, Refusal> {
        // Several members' interim answers would be a muddle.
        self.interims = None;
        let call = Arc::new(self);
        let mut entries = call.enter(incumbent);
        let goes_by_hits = call.table.settings().selection.strategy == Strategy::GoWithTheWinner;
        let mut own: Option<Result<Answer, Refusal>> = None;
        let mut grace = pin!(tokio::time::sleep(Duration::MAX));
        let winner = loop {
            let entry = tokio::select! {
                biased;
                entry = entries.next() => entry,
                () = &mut grace => None,
            };
            match entry {
                None => break None,
                Some(Entry::Rival(Some(answer), _)) if answer.inspection.ends_trial => {
                    break Some(answer);
                }
                Some(Entry::Incumbent(result)) => {
                    let missed = result.as_ref().is_ok_and(|answer| {
                        matches!(answer.verdict, Verdict::Miss | Verdict::Expired)
                    });
                    own = Some(result);
                    if !(goes_by_hits && missed) {
                        break None;
                    }
                    grace.as_mut().reset(tokio::time::Instant::now() + GRACE);
                }
                Some(entry) => call.clear_away(entry),
            }
        };

        let rest = call.clone();
        tokio::spawn(entries.for_each(move |entry| {
            rest.clear_away(entry);
            async {}
        }));
        let mut answer = match (winner, own) {
            (Some(answer), own) => {
                own.into_iter()
                    .for_each(|own| call.clear_away(Entry::Incumbent(own)));
                answer
            }
            (None, Some(own)) => own?,
            (None, None) => return Err(call.proxy.ready()?.no_member()),
        };
        if call.may_replace(&answer) {
            answer = call.replace(answer).await?;
        }
        Ok(call.hand_over(answer))
    }

    fn enter(self: &Arc<Self>, incumbent: Target) -> FuturesUnordered<BoxFuture<'static, Entry>> {
        let call = self.clone();
        let own = async move { Entry::Incumbent(call.ask_in_turn(incumbent).await) }.boxed();
        let rivals = self
            .route
            .iter()
            .flat_map(|route| &route.rivals)
            .filter_map(|&rival| self.copy_target(rival));
        let rivals = rivals.map(|(target, slot)| {
            let call = self.clone();
            async move { Entry::Rival(call.ask(&target, false).await.ok(), slot) }.boxed()
        });
        std::iter::once(own).chain(rivals).collect()
    }

    /// Reads an answer that the client does not get, in the background.
    fn clear_away(&self, entry: Entry) {
        match entry {
            Entry::Incumbent(Ok(answer)) => drop(tokio::spawn(self.discard(answer, None))),
            Entry::Rival(Some(answer), slot) => drop(tokio::spawn(self.discard(answer, slot))),
            Entry::Incumbent(Err(_)) | Entry::Rival(None, _) => {}
        }
    }

    fn discard(&self, answer: Answer, slot: Slot) -> impl Future<Output = ()> + use<> {
        let (_, mut body) = self.open(answer, Role::Copy);
        async move {
            let mut read = 0;
            while read < MAX_COPY_BYTES
                && let Some(Ok(frame)) = body.frame().await
            {
                read += frame.data_ref().map_or(0, bytes::Bytes::len);
            }
            drop(slot);
        }
    }
}
