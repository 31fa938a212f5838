//! Keeping plans over a restart, as a ContentPool's status does in a cluster.
//!
//! Who owns which key depends on the order in which members came and went. A pool with no such
//! history is planned the same from nothing, so nothing is stored for it.

use std::collections::BTreeMap;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::Context;
use atomic_write_file::AtomicWriteFile;
use hitlane_routing::{Key, Plan, PoolName};
use serde::{Deserialize, Serialize};

use super::plane::settled;
use super::{Pool, Pools};

/// The file that holds the plans.
pub(super) struct StateFile {
    path: PathBuf,
    written: Stored,
}

type Stored = BTreeMap<String, StoredPool>;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct StoredPool {
    /// The members that the plan was made for, each with its address, weight and drain.
    members: Vec<String>,
    plan: Plan,
}

impl StateFile {
    /// A file in the user's state folder, named after the manifests' paths.
    pub fn default_path(manifests: &[PathBuf]) -> Option<PathBuf> {
        let folder = env::var_os("XDG_STATE_HOME")
            .map(PathBuf::from)
            .filter(|folder| folder.is_absolute());
        let folder = folder.or_else(|| Some(env::home_dir()?.join(".local/state")))?;
        let paths = manifests
            .iter()
            .filter_map(|path| std::path::absolute(path).ok());
        let mut paths: Vec<_> = paths.map(|path| path.display().to_string()).collect();
        paths.sort();
        Some(folder.join(format!(
            "hitlane/{:016x}.json",
            Key::of_name(paths.join("\n").as_bytes()).content
        )))
    }

    /// Reads the file, if there is one.
    pub fn open(path: PathBuf) -> anyhow::Result<Self> {
        let written = match fs::read(&path) {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Stored::new(),
            Err(error) => Err(error).with_context(|| format!("cannot read the state in {}", path.display()))?,
            Ok(bytes) => serde_json::from_slice(&bytes).with_context(|| {
                format!("{} is not a state file of hitlane; delete it to plan afresh, which may move keys", path.display())
            })?,
        };
        Ok(Self { path, written })
    }

    /// The plans to start from. A handoff carries on; a change made in the meantime applies at once.
    pub fn plans(&self, pools: &Pools) -> BTreeMap<PoolName, Plan> {
        let resume = |(name, pool): (&PoolName, &Pool)| {
            let stored = self.written.get(&name.to_string())?;
            tracing::info!(pool = %name, "resuming from {}", self.path.display());
            let unchanged = stored.members == members(pool);
            Some((
                name.clone(),
                if unchanged {
                    stored.plan.clone()
                } else {
                    settled(&stored.plan, pool)
                },
            ))
        };
        pools.iter().filter_map(resume).collect()
    }

    /// Writes the file if the plans have changed.
    pub fn save(&mut self, plans: BTreeMap<PoolName, (Pool, Plan)>) -> anyhow::Result<()> {
        let with_history = plans.into_iter().filter(|(_, (pool, plan))| {
            !plan.fill.former_lines.is_empty()
                || !plan.moves.is_empty()
                || !plan.purges.is_empty()
                || plan.members != settled(&Plan::default(), pool).members
        });
        let stored: Stored = with_history
            .map(|(name, (pool, plan))| {
                (
                    name.to_string(),
                    StoredPool {
                        members: members(&pool),
                        plan,
                    },
                )
            })
            .collect();
        if stored != self.written {
            write(&self.path, &stored)
                .with_context(|| format!("cannot write {}", self.path.display()))?;
            self.written = stored;
        }
        Ok(())
    }
}

fn members(pool: &Pool) -> Vec<String> {
    let describe = |member: &hitlane_routing::MemberSpec| {
        let address = member
            .address
            .as_ref()
            .map(ToString::to_string)
            .unwrap_or_default();
        format!(
            "{} {address} weight={} drain={}",
            member.name, member.weight, member.drain
        )
    };
    pool.members.iter().map(describe).collect()
}

/// A crash leaves the old file or the new one, never a part.
fn write(path: &Path, stored: &Stored) -> anyhow::Result<()> {
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder)?;
    }
    let mut file = AtomicWriteFile::open(path)?;
    file.write_all(&serde_json::to_vec_pretty(stored)?)?;
    Ok(file.commit()?)
}
