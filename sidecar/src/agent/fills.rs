//! The fills of one cache, for the purges that overlap them. See [`hitlane_routing::fill::overlap`].

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use hitlane_routing::fill::Blob;
use hitlane_routing::fill::overlap::{Given, TIME_TO_STORE};
use hitlane_routing::purge::Selection;
use hitlane_routing::{Millis, millis};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

/// A purge waits this long for the fills whose sources have yet to respond. Slower ones start again.
const OPENS_WITHIN: Duration = Duration::from_millis(50);

pub(super) struct Fills {
    started: Instant,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// There is at most one for each connection.
    open: HashMap<u64, Open>,
    next: u64,
    given: Given,
}

struct Open {
    path: Vec<u8>,
    /// Set once the source has responded.
    tags: Option<Vec<Blob>>,
    cut: CancellationToken,
}

/// One fill, until a purge would find its object.
pub(super) struct Filling {
    fills: Arc<Fills>,
    number: u64,
    pub(super) cut: CancellationToken,
}

impl Fills {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self {
            started: Instant::now(),
            state: Mutex::default(),
        })
    }

    /// It starts far from 0, as a purge can have begun earlier.
    fn now(&self) -> Millis {
        millis(self.started.elapsed()) + (1 << 32)
    }

    /// Call it before the source is asked.
    pub(super) fn begin(self: &Arc<Self>, path: Vec<u8>) -> Filling {
        let cut = CancellationToken::new();
        let mut state = self.state.lock();
        state.next += 1;
        let number = state.next;
        let open = Open {
            path,
            tags: None,
            cut: cut.clone(),
        };
        state.open.insert(number, open);
        Filling {
            fills: self.clone(),
            number,
            cut,
        }
    }

    /// Says whether a purge that began `age` ago must be repeated, once that would work.
    pub(super) async fn settle(&self, selection: &Selection, age: Millis) -> bool {
        let began = self.now().saturating_sub(age);
        let last = self.state.lock().next;
        let is_opening = |number: u64, it: &Open| {
            number <= last && it.tags.is_none() && selection.may_cover(&it.path)
        };
        if self
            .state
            .lock()
            .open
            .iter()
            .any(|(number, it)| is_opening(*number, it))
        {
            sleep(OPENS_WITHIN).await;
        }
        let until = {
            let state = self.state.lock();
            let mut until = state.given.overlap(selection, began);
            for (&number, it) in state.open.iter().filter(|it| *it.0 <= last) {
                let is_named =
                    (it.tags.as_ref()).is_some_and(|tags| selection.covers(&it.path, tags));
                if is_named || is_opening(number, it) {
                    it.cut.cancel();
                }
                // Its last byte may be on its way.
                until = until.max(is_named.then(|| self.now() + TIME_TO_STORE));
            }
            until
        };
        if let Some(until) = until {
            sleep_until(Instant::now() + Duration::from_millis(until.saturating_sub(self.now())))
                .await;
        }
        until.is_some()
    }
}

impl Filling {
    /// Notes that the cache is about to get an object with these tags. `false` if a purge has come between.
    pub(super) fn open(&self, tags: Vec<Blob>) -> bool {
        let mut state = self.fills.state.lock();
        let open = (state.open.get_mut(&self.number)).filter(|_| !self.cut.is_cancelled());
        open.map(|it| it.tags = Some(tags)).is_some()
    }
}

impl Drop for Filling {
    fn drop(&mut self) {
        let mut state = self.fills.state.lock();
        if let Some(open) = state
            .open
            .remove(&self.number)
            .filter(|it| it.tags.is_some())
        {
            state.given.note(&open.path, self.fills.now());
        }
    }
}
