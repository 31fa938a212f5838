//! Reads members' responses, by what a client has learnt of the pool's caches.

use http::{HeaderMap, StatusCode};

use super::{learn::Learner, read, said, storing::Storing};
use crate::{CacheStatus, MemberId, RequestKind, Route, hash, members::Members, settings::Signal};

/// The heads of a request and of its response.
#[derive(Clone, Copy)]
pub struct Heads<'a> {
    /// The request's headers.
    pub asked: &'a HeaderMap,
    /// The response's status.
    pub status: StatusCode,
    /// Its headers.
    pub headers: &'a HeaderMap,
}

pub(crate) struct Reader {
    learner: Learner,
    storing: Storing,
}

impl Reader {
    pub(crate) fn new() -> Self {
        Self {
            learner: Learner::new(),
            storing: Storing::new(),
        }
    }

    /// See [`crate::Router::cache_status`].
    #[inline]
    pub(crate) fn read(
        &mut self,
        members: &mut Members,
        configured: &Signal,
        route: &Route,
        member: MemberId,
        heads: Heads<'_>,
    ) -> CacheStatus {
        let Heads {
            asked,
            status,
            headers,
        } = heads;
        let (incarnation, votes) = match members.incarnation(member).zip(members.votes(member)) {
            _ if route.kind == RequestKind::Write => return CacheStatus::Uncacheable,
            Some(known) => known,
            None => return read(configured, status, headers),
        };
        let object = hash::stream(route.key.object, incarnation);
        let said = match configured {
            Signal::Auto => self.learner.read(votes, object, headers),
            pinned => said(pinned, headers),
        };
        match said {
            CacheStatus::Miss => return self.storing.miss(object, member, asked, status, headers),
            CacheStatus::Hit => self.storing.held(object, asked, status, headers, |member| {
                members.count(member, |counts| counts.misses += 1);
            }),
            _ => {}
        }
        said
    }
}
