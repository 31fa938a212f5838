//! The requests that wait for members. [`hitlane_routing::waiting`] says which of them are given up.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use hitlane_routing::waiting::{LOOK_EVERY, Level, Room, Stalls};
use hitlane_routing::{Millis, millis};
use http::{Request, header};
use parking_lot::Mutex;

use crate::message::error::LocalReply;

pub(crate) struct Waiting {
    room: Room,
    taken: AtomicU64,
    /// The most that was taken since [`Self::has_emptied`] last said so.
    peak: AtomicU64,
    stalls: Mutex<Stalls>,
    hasher: RandomState,
    started: Instant,
}

/// One request's part of the room, until this is dropped.
pub(crate) struct Place<'a> {
    waiting: &'a Waiting,
    cost: u64,
    /// Set for a read that may be given up.
    url: Option<u64>,
}

impl Waiting {
    pub(crate) fn new(max_connections: u32) -> Self {
        Self {
            room: Room::new(max_connections),
            taken: 0.into(),
            peak: 0.into(),
            stalls: Mutex::default(),
            hasher: RandomState::new(),
            started: Instant::now(),
        }
    }

    #[inline]
    pub(crate) fn enter<B>(&self, request: &Request<B>) -> Result<Place<'_>, LocalReply> {
        let target = request.uri().path_and_query().map_or("", |it| it.as_str());
        let values = request.headers().values().map(|value| value.len());
        let cost = Room::cost(target.len() + values.sum::<usize>());
        let taken = self.taken.fetch_add(cost, Relaxed) + cost;
        let mut place = Place {
            waiting: self,
            cost,
            url: None,
        };
        match self.room.level(taken) {
            Level::Calm => return Ok(place),
            Level::Full => return Err(LocalReply::TooManyWaiting),
            Level::Crowded | Level::Shedding => self.peak.fetch_max(taken, Relaxed),
        };
        if request.method().is_safe() {
            let url = (self.hasher).hash_one((request.headers().get(header::HOST), target));
            self.stalls.lock().enter(url, self.now());
            place.url = Some(url);
        }
        Ok(place)
    }

    /// Says, once, that a crowd has come and gone.
    pub(crate) fn has_emptied(&self) -> bool {
        let peak = self.peak.load(Relaxed);
        self.taken.load(Relaxed) < peak / 8 && self.peak.swap(0, Relaxed) > 0
    }

    fn now(&self) -> Millis {
        millis(self.started.elapsed())
    }
}

impl Place<'_> {
    /// Whether the request's head was long, so that its connection now has a large buffer.
    pub(crate) fn is_large(&self) -> bool {
        self.cost > Room::cost(0)
    }

    pub(crate) fn may_be_shed(&self) -> bool {
        self.url.is_some()
    }

    /// Waits for a response, unless the request is given up first.
    pub(crate) async fn watch<T>(
        &self,
        response: impl Future<Output = Result<T, LocalReply>>,
    ) -> Result<T, LocalReply> {
        let waiting = self.waiting;
        let url = self.url.unwrap_or_default();
        let sheds = || {
            let level = waiting.room.level(waiting.taken.load(Relaxed));
            waiting.stalls.lock().sheds(url, level, waiting.now())
        };
        let shed = async {
            while !sheds() {
                tokio::time::sleep(Duration::from_millis(LOOK_EVERY)).await;
            }
        };
        tokio::select! {
            biased;
            () = shed => Err(LocalReply::TooManyWaiting),
            response = response => {
                waiting.stalls.lock().answered(url, waiting.now());
                response
            }
        }
    }
}

impl Drop for Place<'_> {
    #[inline]
    fn drop(&mut self) {
        self.waiting.taken.fetch_sub(self.cost, Relaxed);
        if let Some(url) = self.url {
            self.waiting.stalls.lock().leave(url);
        }
    }
}
