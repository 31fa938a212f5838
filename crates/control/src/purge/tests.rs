//! A keeper over a storage that can fail, which the API server cannot be made to do on cue.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use hitlane_routing::purge::{Cache, DeliveryStatus, Holds, Journal, PurgeRecord, Store};
use hitlane_routing::{MemberSpec, Settings};
use hitlane_testkit::eventually;
use hitlane_xds::Undelivered;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::task::AbortOnDropHandle;

use super::{archive::Archive, *};
use crate::Reach;

#[derive(Clone, Default)]
struct Memory {
    stored: Arc<Mutex<Stored>>,
    is_full: Arc<AtomicBool>,
}

impl Storage for Memory {
    async fn load(&self) -> Result<Stored, StorageError> {
        Ok(self.stored.lock().clone())
    }

    async fn write(
        &self,
        name: &str,
        bytes: Vec<u8>,
        version: Option<&str>,
    ) -> Result<String, StorageError> {
        let mut stored = self.stored.lock();
        if self.is_full.load(SeqCst) {
            return Err(StorageError::Failed("exceeded quota".into()));
        }
        if name == HEAD {
            if stored.version.as_deref() != version {
                return Err(StorageError::Conflict);
            }
            // As the API server does.
            if stored.parts.get(HEAD) != Some(&bytes) {
                stored.version = Some(format!("{}+", version.unwrap_or_default()));
            }
        }
        stored.parts.insert(name.into(), bytes);
        Ok(stored.version.clone().unwrap_or_default())
    }

    async fn remove(&self, name: &str) -> Result<(), StorageError> {
        self.stored.lock().parts.remove(name);
        Ok(())
    }
}

/// The operator may not connect to it, so it is never replayed to.
fn member() -> MemberSpec {
    MemberSpec::new("a", "127.0.0.1:9".parse().unwrap())
}

fn caches(spec: &MemberSpec) -> Vec<Cache<'_>> {
    let store = Store::Volumes("data".into());
    vec![Cache { spec, store }]
}

fn purge(number: usize, padding: usize) -> PurgeRecord {
    let padding = "x".repeat(padding);
    let request = format!("PURGE /{number} HTTP/1.1\r\nX-Token: secret{padding}\r\n\r\n");
    PurgeRecord {
        request: request.as_bytes().into(),
        is_authorized: true,
        settled: Vec::new(),
        age: 0,
    }
}

fn follow(keeper: &Keeper, published: &Holds) -> JournalStatus {
    keeper.follow(
        caches(&member()),
        |_| false,
        &Settings::default(),
        "",
        published,
    )
}

fn keeper(planner: Arc<Notify>) -> Keeper {
    Keeper::new("pool".parse().unwrap(), Reach::Network, planner)
}

/// A keeper with its tasks, and a planner whose tables are published or not.
fn start(storage: &Memory, publishes: bool) -> (Arc<Keeper>, AbortOnDropHandle<()>) {
    let planner = Arc::<Notify>::default();
    let keeper = Arc::new(keeper(planner.clone()));
    keeper.open(storage.stored.lock().clone()).unwrap();
    follow(&keeper, &Holds::default());
    let shared = keeper.clone();
    let storage = storage.clone();
    let task = tokio::spawn(async move {
        let planning = async {
            loop {
                planner.notified().await;
                follow(&shared, &Holds::default());
                publishes.then(|| shared.published());
            }
        };
        tokio::join!(shared.run(storage), planning);
    });
    (keeper, AbortOnDropHandle::new(task))
}

async fn delivery(keeper: &Keeper, number: usize) -> DeliveryStatus {
    let receipts = keeper.hand_over(vec![purge(number, 0)]).await.unwrap();
    receipts[0].as_ref().unwrap()[0].1
}

#[tokio::test]
async fn a_purge_is_queued_only_once_it_is_stored_and_its_member_is_held_back() {
    let storage = Memory::default();
    storage.is_full.store(true, SeqCst);
    let (keeper, _task) = start(&storage, true);
    assert_eq!(delivery(&keeper, 1).await, DeliveryStatus::Unsecured);
    let holds = follow(&keeper, &Holds::default());
    assert!(holds.problem.unwrap().contains("exceeded quota"));
    storage.is_full.store(false, SeqCst);
    assert_eq!(delivery(&keeper, 2).await, DeliveryStatus::Queued);
    let holds = follow(&keeper, &Holds::default());
    assert!(holds.problem.is_none() && !format!("{holds:?}").contains("secret"));
    assert!(explain(&holds.backlogs["a"]).contains("no address that the operator may connect to"));

    let (silent, _task) = start(&Memory::default(), false);
    assert_eq!(delivery(&silent, 1).await, DeliveryStatus::Unsecured);
}

#[tokio::test]
async fn a_new_leader_carries_on_and_the_old_one_promises_nothing_more() {
    let storage = Memory::default();
    let (old, _task) = start(&storage, true);
    assert_eq!(delivery(&old, 1).await, DeliveryStatus::Queued);
    let (new, _task) = start(&storage, true);
    let before = storage.stored.lock().version.clone();
    eventually("it has claimed the journal", async || {
        storage.stored.lock().version != before
    })
    .await;
    assert_eq!(delivery(&old, 3).await, DeliveryStatus::Unsecured);
    assert_eq!(delivery(&new, 2).await, DeliveryStatus::Queued);
    assert_eq!(
        follow(&new, &Holds::default()).backlogs["a"].purges,
        Some(2)
    );
}

#[tokio::test]
async fn until_the_journal_is_read_nobody_who_may_owe_a_purge_is_let_in() {
    let keeper = keeper(Arc::default());
    let published = Holds {
        absent: ["a".into(), "b".into()].into(),
        ..Holds::default()
    };
    assert!(keeper.is_reading());
    let state = follow(&keeper, &published).state;
    assert!(state.held.keys().eq(["a"]) && state.absent.iter().eq(["b"]));
    let handed = keeper.hand_over(vec![purge(1, 0)]).await;
    assert!(matches!(handed, Err(Undelivered::Away(_))));
}

#[tokio::test]
async fn a_request_that_is_no_purge_is_not_queued() {
    let (keeper, _task) = start(&Memory::default(), true);
    let write = PurgeRecord {
        request: b"DELETE / HTTP/1.1\r\n\r\n".as_slice().into(),
        ..purge(0, 0)
    };
    assert_eq!(keeper.hand_over(vec![write]).await, Ok(vec![None]));
    assert!(follow(&keeper, &Holds::default()).backlogs.is_empty());
}

/// Forty purges of 10 kB, saved one at a time.
async fn archived() -> (Memory, Archive, Journal) {
    let storage = Memory::default();
    let (mut archive, mut journal) = Archive::open(Stored::default()).unwrap();
    journal.follow(caches(&member()), |_| false, 1000);
    for number in 0..40 {
        journal.record(
            &purge(number, 10_000),
            &Default::default(),
            usize::MAX,
            2000,
        );
        archive
            .save(archive.snapshot(&journal).unwrap(), &storage)
            .await
            .unwrap();
    }
    (storage, archive, journal)
}

fn assert_whole(stored: Stored) {
    let (_, mut journal) = Archive::open(stored).unwrap();
    let requests = journal.entries(0).map(|entry| entry.request.clone());
    assert!(requests.eq((0..40).map(|number| purge(number, 10_000).request)));
    let backlog = &journal.holds(3000).1["a"];
    assert_eq!(backlog.purges, Some(40));
    assert_eq!(backlog.oldest, 2000);
    assert_eq!(&*backlog.ticket, "a@2000");
}

#[tokio::test]
async fn a_long_journal_is_stored_in_segments_that_go_once_it_is_paid() {
    let (storage, mut archive, mut journal) = archived().await;
    assert_eq!(storage.stored.lock().parts.len(), 3);
    assert!(archive.snapshot(&journal).is_none());
    assert_whole(storage.load().await.unwrap());
    journal.admit("a@2000");
    archive
        .save(archive.snapshot(&journal).unwrap(), &storage)
        .await
        .unwrap();
    while archive.tidy(&storage).await {}
    assert!(storage.stored.lock().parts.keys().eq([HEAD]));
}

fn recorded() -> Stored {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/src/purge/fixtures");
    let files = std::fs::read_dir(folder).unwrap().map(Result::unwrap);
    let parts = files.map(|it| {
        (
            it.file_name().into_string().unwrap(),
            std::fs::read(it.path()).unwrap(),
        )
    });
    Stored {
        parts: parts.collect(),
        version: None,
    }
}

#[test]
fn a_recorded_journal_opens_whole() {
    assert_whole(recorded());
}

#[test]
fn a_damaged_segment_is_an_overflow_and_a_damaged_head_an_error() {
    for name in recorded().parts.keys() {
        let mut stored = recorded();
        stored.parts.get_mut(name).unwrap()[60] ^= 1;
        match Archive::open(stored) {
            Ok((_, mut journal)) => assert_eq!(journal.holds(3000).1["a"].purges, None),
            Err(error) => assert!(name == HEAD && matches!(error, StorageError::Damaged)),
        }
    }
}

#[tokio::test]
async fn a_journal_whose_head_is_deleted_keeps_the_member_held_back() {
    let storage = Memory::default();
    let (old, task) = start(&storage, true);
    assert_eq!(delivery(&old, 1).await, DeliveryStatus::Queued);
    let published = follow(&old, &Holds::default()).state;
    drop(task);
    let new = keeper(Arc::default());
    new.open(Stored::default()).unwrap();
    let holds = follow(&new, &published);
    assert!(holds.state.held.keys().eq(["a"]));
    assert!(explain(&holds.backlogs["a"]).contains("the journal has lost"));
}
