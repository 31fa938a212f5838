//! A pool's journal of purges, as files beside the state.

use std::fs::{self, DirBuilder};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;
use atomic_write_file::AtomicWriteFile;
use hitlane_control::purge::{HEAD, Keeper, Storage, StorageError, Stored};
use hitlane_routing::PoolName;

/// With no folder, nothing outlasts the process.
#[derive(Clone)]
pub(super) struct Files(Option<PathBuf>);

impl Files {
    /// `root` holds the journals of all pools.
    pub fn of(root: Option<&Path>, pool: &PoolName) -> Self {
        Self(root.map(|root| root.join(&pool.namespace).join(&pool.name)))
    }

    /// Reads them now, so that the first table holds back whoever owes purges.
    pub fn open(&self, keeper: &Keeper) -> anyhow::Result<()> {
        let stored = self.read().map_err(StorageError::from);
        let folder = self.0.clone().unwrap_or_default();
        (stored.and_then(|stored| keeper.open(stored)))
            .with_context(|| format!("cannot read the journal of purges in {}", folder.display()))
    }

    fn read(&self) -> io::Result<Stored> {
        let mut stored = Stored::default();
        let entries = match self.0.as_ref().map(fs::read_dir) {
            Some(Err(error))
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                None
            }
            entries => entries.transpose()?,
        };
        for entry in entries.into_iter().flatten() {
            let entry = entry?;
            let name = entry.file_name().to_string_lossy().into_owned();
            stored.parts.insert(name, fs::read(entry.path())?);
        }
        stored.version = stored.parts.contains_key(HEAD).then(String::new);
        Ok(stored)
    }
}

/// A crash leaves the old file or the new one. Purges can hold secrets, so the folder is its user's alone.
fn write(folder: &Path, name: &str, bytes: &[u8]) -> io::Result<()> {
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(folder)?;
    let mut options = AtomicWriteFile::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let mut file = options.open(folder.join(name))?;
    file.write_all(bytes)?;
    file.commit()
}

impl Storage for Files {
    async fn load(&self) -> Result<Stored, StorageError> {
        Ok(self.read()?)
    }

    async fn write(
        &self,
        name: &str,
        bytes: Vec<u8>,
        _: Option<&str>,
    ) -> Result<String, StorageError> {
        if let Some(folder) = self.0.clone() {
            let name = name.to_owned();
            let place = folder.display().to_string();
            let written = tokio::task::spawn_blocking(move || write(&folder, &name, &bytes)).await;
            (written.map_err(io::Error::from).flatten())
                .map_err(|error| StorageError::Failed(format!("{place}: {error}")))?;
        }
        Ok(String::new())
    }

    async fn remove(&self, name: &str) -> Result<(), StorageError> {
        match self
            .0
            .as_ref()
            .map(|folder| fs::remove_file(folder.join(name)))
        {
            Some(Err(error)) if error.kind() != ErrorKind::NotFound => Err(error.into()),
            _ => Ok(()),
        }
    }
}
