//! The table that a proxy or an agent starts with, and the task that keeps it current.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hitlane_routing::vetting::Looks;
use hitlane_routing::{Millis, PoolName, Settings, Table, TableSpec, millis};
use hitlane_xds::ClientState;
use hitlane_xds::wire::{open_table, store_table};
use serde::{Deserialize, Serialize};
use tokio::{sync::watch, time::timeout};

use super::files::{StateFile, Stem, now};

/// How often the times are written.
const TIMES_EVERY: Duration = Duration::from_secs(5);

/// What a proxy or an agent can start from, the best first.
#[derive(Clone, Debug, Default)]
pub struct Fallback {
    /// Its own `--state-dir`.
    pub state_dir: Option<PathBuf>,
    /// A folder with a `table` that the operator has left for new pods, and the `key` for that.
    pub seed_dir: Option<PathBuf>,
    /// Those of a table with no members, which sends all to its origin.
    pub settings: Option<Settings>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Kept {
    table: String,
    zone: Option<String>,
    agent_secret: Option<String>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Times {
    confirmed_at: Millis,
    looked_at: Millis,
    looks: Looks,
}

/// A table that no operator has confirmed to this process.
pub(crate) struct Stored {
    pub(crate) table: Arc<Table>,
    pub(crate) zone: Option<String>,
    pub(crate) agent_secret: Option<String>,
    /// The start of the process, if that is not known.
    pub(crate) confirmed: Instant,
    pub(crate) looks: Looks,
    /// The time in which nobody has looked at its members.
    pub(crate) gap: Millis,
}

impl Stored {
    fn of(spec: TableSpec) -> anyhow::Result<Self> {
        Ok(Self {
            table: Arc::new(Table::new(spec)?),
            zone: None,
            agent_secret: None,
            confirmed: Instant::now(),
            looks: Looks::default(),
            gap: Millis::MAX,
        })
    }
}

impl Fallback {
    pub(crate) async fn open(&self, pool: &PoolName, stem: Option<&Stem>) -> Option<Stored> {
        let own = async { open_own(stem?, pool).await }.await;
        let seed = async { open_seed(self.seed_dir.as_ref()?, pool).await }.await;
        let newest = seed.into_iter().chain(own);
        newest.max_by_key(|it| it.table.spec().step).or_else(|| {
            let spec = TableSpec {
                pool: pool.clone(),
                step: 0,
                settings: self.settings.clone()?,
                members: Vec::new(),
                steering: Default::default(),
                records: Default::default(),
            };
            Stored::of(spec).ok()
        })
    }
}

async fn open_own(stem: &Stem, pool: &PoolName) -> Option<Stored> {
    let file = stem.file("table");
    let bytes = file.read().await?;
    let times = stem.file("looks").read().await;
    let times: Option<Times> = times.and_then(|it| serde_json::from_slice(&it).ok());
    let open = || {
        let kept: Kept = serde_json::from_slice(&bytes)?;
        let mut stored = Stored::of(open_table(&kept.table, pool)?)?;
        (stored.zone, stored.agent_secret) = (kept.zone, kept.agent_secret);
        if let Some(times) = times {
            let age = Duration::from_millis(now().saturating_sub(times.confirmed_at));
            stored.confirmed = (stored.confirmed.checked_sub(age)).unwrap_or(stored.confirmed);
            (stored.looks, stored.gap) = (times.looks, now().abs_diff(times.looked_at));
        }
        anyhow::Ok(stored)
    };
    open().map_or_else(|error| file.ignore(error), Some)
}

async fn open_seed(folder: &Path, pool: &PoolName) -> Option<Stored> {
    let file = StateFile::at(folder.join("table"));
    let text = String::from_utf8(file.read().await?).ok()?;
    let key = StateFile::at(folder.join("key")).read().await;
    let open = || {
        let mut spec = open_table(&text, pool)?;
        if let Some(fill) = &mut spec.settings.fill {
            fill.key = String::from_utf8(key.ok_or(anyhow::anyhow!("it has no key beside it"))?)?;
        }
        Stored::of(spec)
    };
    open().map_or_else(|error| file.ignore(error), Some)
}

/// Writes each new table of the operator's, and now and then what `looks` gives.
pub(crate) async fn keep(
    stem: Stem,
    mut updates: watch::Receiver<ClientState>,
    mut confirmed: Option<Instant>,
    looks: impl Fn() -> Looks,
) {
    let (mut table_file, mut times_file) = (stem.file("table"), stem.file("looks"));
    let mut written: Option<ClientState> = None;
    loop {
        let state = updates.borrow_and_update().clone();
        let is_new = written.as_ref().is_none_or(|it| !keeps_same(it, &state));
        if let Some(table) = state.table.as_ref().filter(|_| is_new) {
            let kept = Kept {
                table: store_table(table.spec()),
                zone: state.zone.clone(),
                agent_secret: state.agent_secret.clone(),
            };
            let is_written = table_file.replace(json(&kept)).await;
            if !is_written {
                // The one before may lack a hold.
                table_file.remove().await;
            }
            written = is_written.then(|| state.clone());
        }
        confirmed = state.last_heard.or(confirmed);
        if let Some(confirmed) = confirmed {
            let times = Times {
                confirmed_at: now().saturating_sub(millis(confirmed.elapsed())),
                looked_at: now(),
                looks: looks(),
            };
            times_file.replace(json(&times)).await;
        }
        if let Ok(Err(_)) = timeout(TIMES_EVERY, updates.changed()).await {
            return;
        }
    }
}

fn keeps_same(a: &ClientState, b: &ClientState) -> bool {
    let tables = a.table.as_ref().zip(b.table.as_ref());
    (&a.zone, &a.agent_secret) == (&b.zone, &b.agent_secret)
        && tables.is_some_and(|(a, b)| Arc::ptr_eq(a, b) || a.spec().routes_like(b.spec()))
}

fn json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).unwrap_or_default()
}
