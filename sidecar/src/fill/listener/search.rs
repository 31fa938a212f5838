//! Asks the members in a hint for an object.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use hitlane_routing::fill::gate::{PEER_WAIT, SEARCH_WAIT, Standing};
use hitlane_routing::fill::raw::{self, ACK, Asker, Object, Unusable};
use hitlane_routing::fill::{self, Outcome, visitor};
use hitlane_routing::settings::Settings;
use hitlane_routing::{CacheStatus, MemberId, signal};
use hitlane_upstream::{Outgoing, PooledConnection, ResponseHead, Upstream};
use http::HeaderValue;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::{state::Filler, wire::Relayed};
use crate::fill::control::Reply;
use crate::fill::message::{Cipher, ControlMessage, Hinted, KEY, MODE, TOKEN};
use crate::message::hop_by_hop::remove_hop_by_hop;

/// Why there is no object.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Nothing {
    /// Nobody holds it, and the owner is fit to fetch it.
    ButThrough,
    /// Nobody holds it.
    Missed,
    /// A member did not respond as it should, or a purge was in the way.
    Failed,
}

/// One miss.
pub(super) struct Search<'a> {
    pub(super) filler: &'a Arc<Filler>,
    pub(super) cipher: &'a Cipher,
    pub(super) settings: &'a Settings,
    pub(super) hinted: &'a Hinted,
    /// The request for a peek. Varnish has its own looked up as it is, so that the peer cannot
    /// choose another variant.
    pub(super) peeked: &'a Hinted,
    pub(super) asker: Asker<'a>,
}

type Member = (MemberId, Arc<Upstream>);
type Found = Result<Relayed, Nothing>;

impl Search<'_> {
    /// Asks each member in turn for what it holds.
    pub(super) async fn peek(&self) -> Found {
        let names = &self.hinted.names;
        let filler = self.filler;
        let is_allowed = |name: &&String| {
            let allows = |(id, _)| {
                filler
                    .gate
                    .lock()
                    .allows_former_owner(self.asker, names.url, id)
            };
            filler.member(name).is_some_and(allows)
        };
        let formers = names.former_owners.iter().filter(is_allowed);
        let peeks = async {
            let mut nothing = Nothing::Missed;
            for name in names.owner.iter().chain(formers) {
                let is_owner = names.owner.as_ref() == Some(name);
                match self.peek_at(name).await {
                    Ok(found) => return self.without_foreign_cookies(name, found).await,
                    Err(Nothing::ButThrough) if is_owner && self.may_go_through() => {
                        nothing = Nothing::ButThrough;
                    }
                    Err(Nothing::Failed) if nothing == Nothing::Missed => nothing = Nothing::Failed,
                    Err(_) => {}
                }
            }
            Err(nothing)
        };
        (timeout(SEARCH_WAIT, peeks).await).unwrap_or(Err(Nothing::Failed))
    }

    fn may_go_through(&self) -> bool {
        let names = &self.hinted.names;
        names.goes_through && (self.filler.gate.lock()).allows_through(names.url, self.filler.now())
    }

    async fn peek_at(&self, name: &str) -> Found {
        let member = self.filler.member(name).ok_or(Nothing::Missed)?;
        self.vet(&member).await?;
        loop {
            let cut = self
                .filler
                .pass_gate(member.0)
                .await
                .ok_or(Nothing::Failed)?;
            let sent = timeout(
                PEER_WAIT,
                self.send(&member, self.raw_request(self.peeked, "peek")),
            )
            .await;
            let response = sent.map_err(|_| self.fail(&member, &"it is too slow"))??;
            let found = self.take(&member, response, &cut).await;
            if !cut.is_cancelled() {
                return found.map(|(found, _)| found);
            }
        }
    }

    /// Has the owner fetch the object if it must, and takes it raw.
    pub(super) async fn through(&self) -> Found {
        let owner = self.owner()?;
        let _waiting = Waiting::note(self.filler, self.hinted);
        // A purge in between leaves the object in doubt. By then the owner has it, or has dropped it.
        for _ in 0..2 {
            let cut = self
                .filler
                .pass_gate(owner.0)
                .await
                .ok_or(Nothing::Failed)?;
            let response = self
                .await_owner(&owner, self.raw_request(self.hinted, "through"))
                .await?;
            let (found, object) = self.take(&owner, response, &cut).await?;
            if object.varies && object.is_storable {
                // The owner's own `vcl_recv` has chosen this variant.
                found.rest.drain_and_reuse();
                let peeked = timeout(SEARCH_WAIT, self.peek_at(&owner.1.name)).await;
                let mut peeked = peeked.unwrap_or(Err(Nothing::Failed))?;
                let stored = &mut peeked.head.parts.headers;
                if visitor::is_own_fetch(stored, &found.head.parts.headers) {
                    stored.insert(
                        fill::HEADER,
                        HeaderValue::from_static(object.outcome.as_str()),
                    );
                }
                return self.without_foreign_cookies(&owner.1.name, peeked).await;
            }
            if !found
                .cut
                .as_ref()
                .is_some_and(CancellationToken::is_cancelled)
            {
                return self.without_foreign_cookies(&owner.1.name, found).await;
            }
        }
        Err(Nothing::Failed)
    }

    /// Leaves an object only the cookies that its source gives this client on a hit.
    async fn without_foreign_cookies(&self, source: &str, mut found: Relayed) -> Found {
        let stored = &mut found.head.parts.headers;
        if visitor::may_have_foreign_cookie(stored) {
            let source = self.filler.member(source).ok_or(Nothing::Missed)?;
            let request = self.hinted.for_headers(self.asker);

            let sent = timeout(PEER_WAIT, self.send(&source, request)).await;
            let (delivered, rest) = sent.map_err(|_| Nothing::Failed)??;
            rest.drain_and_reuse();
            visitor::remove_foreign_cookies(stored, &delivered.parts.headers);
        }
        Ok(found)
    }

    /// Passes the client's own request to the owner, for a cache that will not store the response.
    pub(super) async fn relay(&self) -> Found {
        let owner = self.owner()?;
        self.filler
            .pass_gate(owner.0)
            .await
            .ok_or(Nothing::Failed)?;
        let (mut head, rest) = self.await_owner(&owner, self.hinted.original()).await?;
        let status = head.parts.status;
        let headers = &mut head.parts.headers;
        if signal::read(&self.settings.signal, status, headers) == CacheStatus::Uncacheable {
            (self.filler.gate.lock()).note_uncacheable(self.hinted.names.url, self.filler.now());
        }
        remove_hop_by_hop(headers);
        headers.insert(
            fill::HEADER,
            HeaderValue::from_static(Outcome::Fetched.as_str()),
        );
        let patience = self.settings.timeouts.response;
        self.begin(&owner, head, rest, patience, None).await
    }

    fn owner(&self) -> Result<Member, Nothing> {
        let names = &self.hinted.names;
        let name = names.owner.as_ref().filter(|_| names.goes_through);
        name.and_then(|name| self.filler.member(name))
            .ok_or(Nothing::Missed)
    }

    /// The origin may take long, so this goes on while the owner shows life. It ends too if the owner
    /// is waiting in its turn: clients with different tables can send two members through each other.
    async fn await_owner(
        &self,
        owner: &Member,
        bytes: Bytes,
    ) -> Result<(ResponseHead, PooledConnection), Nothing> {
        let status = ControlMessage::Status {
            member: owner.1.name.clone(),
            url: self.hinted.names.url,
        };
        let watch = async {
            loop {
                sleep(PEER_WAIT).await;
                match status.send(&owner.1, self.cipher, self.hinted.host()).await {
                    Reply::Done => {}
                    Reply::Waiting => return Nothing::Failed,
                    _ => return self.fail(owner, &"it has stopped responding"),
                }
            }
        };
        tokio::select! {
            response = self.send(owner, bytes) => response,
            nothing = timeout(self.settings.timeouts.response, watch) => Err(nothing.unwrap_or(Nothing::Failed)),
        }
    }

    async fn vet(&self, member: &Member) -> Result<(), Nothing> {
        let standing = self
            .filler
            .gate
            .lock()
            .standing(member.0, self.filler.now());
        match standing {
            Standing::Trusted => Ok(()),
            Standing::Shunned => Err(Nothing::Failed),
            Standing::Unchecked => {
                match ControlMessage::Check
                    .send(&member.1, self.cipher, self.hinted.host())
                    .await
                {
                    Reply::Unanswered => Err(self.fail(member, &"it does not respond")),
                    Reply::Unconfigured | Reply::Unkeyed => {
                        Err(self.fail(member, &"it is not set up for fill"))
                    }
                    Reply::Done | Reply::Waiting => Ok(()),
                }
            }
        }
    }

    fn raw_request(&self, request: &Hinted, mode: &str) -> Bytes {
        let token = self.cipher.token();
        let mut lines = format!("{TOKEN}: {token}\r\n{MODE}: {mode}\r\n").into_bytes();
        // A member that only keeps a copy must not refresh that from one which is just as stale.
        if self.hinted.names.owner.is_none() {
            lines.extend(b"Hitlane-Fill-Grace: yes\r\n");
        }
        if let Asker::Nginx(key) = self.asker {
            lines.extend([KEY.as_bytes(), b": ", key.line(), b"\r\n"].concat());
        }
        request.for_whole_object(&lines)
    }

    async fn send(
        &self,
        member: &Member,
        bytes: Bytes,
    ) -> Result<(ResponseHead, PooledConnection), Nothing> {
        let request = Outgoing::whole(bytes);
        let sent = member.1.send(&request, drop, true, PEER_WAIT).await;
        sent.map_err(|failure| self.fail(member, &failure))
    }

    /// Takes a response for a raw object, if it is one.
    async fn take(
        &self,
        member: &Member,
        response: (ResponseHead, PooledConnection),
        cut: &CancellationToken,
    ) -> Result<(Relayed, Object), Nothing> {
        let (mut head, rest) = response;
        let status = head.parts.status;
        let headers = &mut head.parts.headers;
        let ack = headers.remove(ACK);
        remove_hop_by_hop(headers);
        headers.extend(ack.map(|ack| (ACK, ack)));
        let adopted = raw::adopt(self.asker, status, headers, SystemTime::now());
        if adopted != Err(Unusable::Unacknowledged) {
            self.filler.gate.lock().trust(member.0, self.filler.now());
        }
        match adopted {
            Ok(object) => {
                let patience = match object.is_streaming {
                    true => self.settings.timeouts.response,
                    false => PEER_WAIT,
                };
                let cut = object.is_storable.then(|| cut.clone());
                Ok((self.begin(member, head, rest, patience, cut).await?, object))
            }
            Err(why) => {
                rest.drain_and_reuse();
                Err(match why {
                    Unusable::Miss => Nothing::ButThrough,
                    Unusable::OtherKey | Unusable::NoLifetime => Nothing::Missed,
                    Unusable::Unacknowledged => self.fail(member, &why),
                })
            }
        }
    }

    /// Reads a short body whole, so that a member which dies in it leaves the cache untouched.
    async fn begin(
        &self,
        member: &Member,
        head: ResponseHead,
        mut rest: PooledConnection,
        patience: Duration,
        cut: Option<CancellationToken>,
    ) -> Found {
        let start = rest.gather(cut.is_some()).await;
        Ok(Relayed {
            filler: self.filler.clone(),
            source: (patience == PEER_WAIT).then(|| member.clone()),
            start: start.map_err(|error| self.fail(member, &error))?.bytes,
            head,
            rest,
            patience,
            cut,
        })
    }

    fn fail(&self, (id, member): &Member, why: &dyn std::fmt::Display) -> Nothing {
        self.filler.shun(*id, &member.name, why);
        Nothing::Failed
    }
}

/// Lists a member as waiting for another, until this is dropped.
struct Waiting<'a>(&'a Filler, (String, u64));

impl<'a> Waiting<'a> {
    fn note(filler: &'a Filler, hinted: &Hinted) -> Self {
        let entry = (hinted.names.asker.clone(), hinted.names.url);
        filler.waiting.lock().push(entry.clone());
        Self(filler, entry)
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        let mut waiting = self.0.waiting.lock();
        if let Some(place) = waiting.iter().position(|entry| *entry == self.1) {
            waiting.swap_remove(place);
        }
    }
}
