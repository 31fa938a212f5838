//! Hands what a draining member holds to the next owners. See [`hitlane_routing::fill::transfer`].
//!
//! It goes over the index until nothing is left to offer. Each entry records who has had it, so a change of
//! table, or a receiver that has been down, costs only the entries that this touches.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::join_all;
use hitlane_routing::fill::RequestHead;
use hitlane_routing::fill::note::Entry;
use hitlane_routing::fill::transfer::{
    Fullness, JOINS_WITHIN, Progress, Receipt, Receivers, is_due, is_joining,
};
use hitlane_routing::{MemberId, Phase, Table};
use tokio::time::{sleep, timeout};

use super::cache::{Cache, now};
use super::index::Row;
use super::pool::{PoolAgent, View};

const TICK: Duration = Duration::from_millis(250);

/// By then clients have the table without the member, and their last notes have come.
const QUIET_AFTER: Duration = Duration::from_secs(1);

/// The entries that are offered at once, to all receivers together.
const PAGE: u32 = 256;

/// A receiver that is down leaves the table long before this.
const TAKEN_WITHIN: Duration = Duration::from_secs(600);

/// An object that a running receiver keeps failing to take is left behind.
const MAX_FAILURES: u8 = 4;
const MAX_FAILING: usize = 1 << 16;

struct Transfer<'a> {
    pool: &'a PoolAgent,
    cache: &'a Cache,
    /// Tells this drain from the last.
    salt: u64,
    receivers: HashMap<u64, Receiver>,
    failures: HashMap<i64, u8>,
}

#[derive(Default)]
struct Receiver {
    /// Changes whenever it may have lost its objects.
    life: u64,
    fullness: Fullness,
}

pub(super) async fn run(pool: Arc<PoolAgent>, cache: Arc<Cache>) {
    loop {
        sleep(TICK).await;
        let mut transfer = Transfer {
            pool: &pool,
            cache: &cache,
            salt: rand::random(),
            receivers: HashMap::new(),
            failures: HashMap::new(),
        };
        if transfer.view().is_some() {
            *cache.progress.lock() = Some(Progress::default());
            sleep(QUIET_AFTER).await;
            let joined = async {
                while transfer.view().is_some_and(|it| is_joining(&it.table)) {
                    sleep(TICK).await;
                }
            };
            timeout(JOINS_WITHIN, joined).await.ok();
            transfer.index_files().await;
            transfer.run().await;
            *cache.progress.lock() = None;
        }
    }
}

impl Transfer<'_> {
    /// `None` once the member drains no longer.
    fn view(&mut self) -> Option<Arc<View>> {
        let view = self.pool.view()?;
        self.receivers.retain(|&id, _| {
            view.table
                .member(id.into())
                .is_some_and(|it| it.phase != Phase::Down)
        });
        is_due(view.table.member(self.cache.id)?).then_some(view)
    }

    /// Adds nginx's files that no client has told of, as far as their keys are URLs.
    async fn index_files(&self) -> Option<()> {
        let table = self.pool.view()?.table.clone();
        let mut last = Vec::new();
        loop {
            let table = table.clone();
            let step = self.cache.with(move |store| {
                let urls = store
                    .folder
                    .as_ref()
                    .map(|it| it.urls_after(&store.index, &mut last));
                let Some(urls) = urls.transpose()?.flatten() else {
                    return Ok(None);
                };
                for (url, stamp) in urls {
                    let known = store.index.at(url.slot(), url.slot(), 64)?;
                    if !known.iter().any(|it| it.entry.request.url() == url) {
                        store
                            .index
                            .put(&entry_of(&url, &table), None, stamp, stamp)?;
                    }
                }
                Ok(Some(last))
            });
            last = step.await??;
        }
    }

    async fn run(&mut self) -> Option<()> {
        let mut settled = None;
        loop {
            let view = self.view()?;
            let state = Some((
                view.table.spec().step,
                view.table.spec().records.fill.unavailable.clone(),
            ));
            if self.cache.has_news.swap(false, Relaxed) || settled != state {
                let is_over = self.cache.is_unable() || self.offer_all().await?;
                settled = state.filter(|_| is_over);
                let mut progress = self.cache.progress.lock();
                let progress = progress.get_or_insert_default();
                if is_over && !progress.is_over {
                    tracing::info!(pool = %self.pool.name, entries = progress.total, "member {} has handed over its objects", self.cache.name);
                }
                progress.is_over = is_over;
            }
            sleep(TICK).await;
        }
    }

    /// Goes over the index once. Says whether that has left nothing to do.
    async fn offer_all(&mut self) -> Option<bool> {
        let total = self
            .cache
            .with(|store| store.index.count("entries"))
            .await
            .unwrap_or(0);
        let mut done = 0;
        let mut last: Option<Row> = None;
        let mut is_over = true;
        loop {
            let view = self.view()?;
            let page = self
                .cache
                .with(move |store| store.index.after(last.as_ref(), PAGE, now()))
                .await;
            let page = page.unwrap_or_default();
            last = page.last().cloned();
            if last.is_none() {
                return Some(is_over);
            }
            let count = page.len();
            let left = self.offer(&view, page).await;
            done += (count - left) as u64;
            is_over &= left == 0;
            if let Some(progress) = &mut *self.cache.progress.lock() {
                (progress.done, progress.total) = (done.max(progress.done).min(total), total);
            }
            if left > 0 {
                sleep(TICK).await;
            }
        }
    }

    /// Gives the number of rows that must be offered again.
    async fn offer(&mut self, view: &View, page: Vec<Row>) -> usize {
        let zone = view
            .table
            .member(self.cache.id)
            .and_then(|it| it.zone.clone());
        let receivers = Receivers::new(view.table.clone(), zone);
        let mut batches = HashMap::<u64, Vec<usize>>::new();
        // What each row is to record. `None` means that it must be offered again.
        let mut given = Vec::new();
        for (place, row) in page.iter().enumerate() {
            let members = receivers.of(&row.entry);
            let able = members
                .iter()
                .filter(|&&it| view.may_fill(it))
                .map(|&it| u64::from(it));
            let mut receiver = |id| {
                let new = || Receiver {
                    life: rand::random(),
                    ..Receiver::default()
                };
                let receiver = self.receivers.entry(id).or_insert_with(new);
                (id, receiver.life, receiver.fullness.is_full())
            };
            let able: Vec<_> = able.map(&mut receiver).collect();
            let mark = able.iter().fold(self.salt, |mark, it| mark ^ it.1) as i64;
            for (id, ..) in able.iter().filter(|it| !it.2 && mark != row.given) {
                batches.entry(*id).or_default().push(place);
            }
            given.push((!members.is_empty()).then_some(mark));
        }
        let source = self.cache.id;
        let calls = batches.iter().map(|(&id, places)| {
            let entries: Vec<_> = places
                .iter()
                .map(|&it| (&page[it].entry, page[it].used))
                .collect();
            let fullness = self.receivers.get(&id).map(|it| it.fullness);
            let batch = (source, entries, fullness.unwrap_or_default());
            async move {
                view.agent(MemberId::from(id))?
                    .call::<Receipt>("take", &batch, TAKEN_WITHIN)
                    .await
                    .ok()
            }
        });
        // A receiver that hangs is given up with its place in the table.
        let (pool, step) = (self.pool, view.table.spec().step);
        let outdated = async {
            let has_left = |view: &View| batches.keys().any(|&it| !view.may_fill(it.into()));
            while !pool
                .view()
                .is_some_and(|it| it.table.spec().step != step && has_left(&it))
            {
                sleep(TICK).await;
            }
        };
        let results = tokio::select! {
            results = join_all(calls) => results,
            () = outdated => return page.len(),
        };
        for ((id, places), taken) in batches.iter().zip(results) {
            let Some(taken) = taken else {
                places.iter().for_each(|&it| given[it] = None);
                continue;
            };
            self.receivers.entry(*id).or_default().fullness = taken.fullness;
            for &place in taken.failed.iter().filter_map(|&it| places.get(it)) {
                if self.failures.len() >= MAX_FAILING {
                    self.failures.clear();
                }
                let failures = self.failures.entry(page[place].number).or_default();
                *failures = failures.saturating_add(1);
                given[place].take_if(|_| *failures < MAX_FAILURES);
            }
        }
        let left = given.iter().filter(|it| it.is_none()).count();
        let changed = page
            .into_iter()
            .zip(given)
            .filter_map(|(row, mark)| Some((mark.filter(|it| *it != row.given)?, row)));
        let changed: Vec<_> = changed.collect();
        self.cache
            .with(move |store| {
                changed
                    .iter()
                    .try_for_each(|(mark, row)| store.index.set_given(row, *mark))
            })
            .await;
        left
    }
}

fn entry_of(url: &hitlane_routing::fill::Url, table: &Table) -> Entry {
    let key = table.key_rule().key(
        &url.host,
        &String::from_utf8_lossy(&url.target),
        &Default::default(),
    );
    Entry {
        request: RequestHead::of(url),
        content: key.content,
        class: key.class,
        sides: Entry::HOME,
    }
}
