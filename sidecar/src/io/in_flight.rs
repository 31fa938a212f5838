//! A request's part in what its connection is waiting for.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use tokio::sync::OwnedSemaphorePermit;

use super::session::Session;

/// Counts a request as under way on its connection.
pub(crate) struct InFlight {
    session: Arc<Session>,
    /// Its place among the pool's HTTP/2 requests.
    _place: Option<OwnedSemaphorePermit>,
    with_client: bool,
}

impl InFlight {
    pub(crate) fn new(session: Arc<Session>, place: Option<OwnedSemaphorePermit>) -> Self {
        session.in_flight.fetch_add(1, Relaxed);
        session.reading_head.store(false, Relaxed);
        Self {
            session,
            _place: place,
            with_client: false,
        }
    }

    pub(crate) fn session(&self) -> &Arc<Session> {
        &self.session
    }

    /// Notes whether the response waits for the client, having given it something, or for the member.
    pub(crate) fn set_with_client(&mut self, with_client: bool) {
        if self.session.is_http1 {
            return;
        }
        self.session.frames.fetch_add(with_client.into(), Relaxed);
        match (
            std::mem::replace(&mut self.with_client, with_client),
            with_client,
        ) {
            (false, true) => _ = self.session.with_client.fetch_add(1, Relaxed),
            (true, false) => _ = self.session.with_client.fetch_sub(1, Relaxed),
            _ => {}
        }
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.set_with_client(false);
        self.session.in_flight.fetch_sub(1, Relaxed);
    }
}
