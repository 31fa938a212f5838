//! Reads and writes one file of the state, off the thread that carries requests.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use hitlane_routing::{Millis, PoolName, millis};
use tokio::{task::spawn_blocking, time::timeout};

/// No file of a sidecar's own is nearly as large.
const MAX_BYTES: u64 = 64 << 20;

/// A disk that hangs must not hold up the start.
const READ_WITHIN: Duration = Duration::from_secs(2);

/// The time on the wall clock, which lasts over a restart.
pub(crate) fn now() -> Millis {
    millis(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
}

/// What the names of one proxy's or agent's files start with.
#[derive(Clone, Debug)]
pub(crate) struct Stem(PathBuf);

impl Stem {
    pub(crate) fn new(folder: &Path, pool: &PoolName, is_agent: bool) -> Self {
        let role = if is_agent { ".agent" } else { "" };
        // A file's name has 255 bytes at most, and a pool's may have 253.
        let name = match format!("{}_{}", pool.namespace, pool.name) {
            name if name.len() <= 200 => name,
            name => format!(
                "{:016x}",
                hitlane_routing::Key::of_name(name.as_bytes()).content
            ),
        };
        Self(folder.join(name + role))
    }

    pub(crate) fn file(&self, kind: &str) -> StateFile {
        StateFile::at(self.0.with_added_extension(kind))
    }
}

pub(crate) struct StateFile {
    pub(crate) path: PathBuf,
    is_failing: bool,
}

impl StateFile {
    pub(crate) fn at(path: PathBuf) -> Self {
        Self {
            path,
            is_failing: false,
        }
    }

    /// `None` if it is missing, or cannot be read.
    pub(crate) async fn read(&self) -> Option<Vec<u8>> {
        let path = self.path.clone();
        let read = spawn_blocking(move || {
            let mut bytes = Vec::new();
            File::open(path)?.take(MAX_BYTES).read_to_end(&mut bytes)?;
            io::Result::Ok(bytes)
        });
        let read = timeout(READ_WITHIN, read).await.map_err(io::Error::from);
        match read.and_then(|it| it?) {
            Err(error) if error.kind() != ErrorKind::NotFound => self.ignore(error),
            read => read.ok(),
        }
    }

    pub(crate) fn ignore<T>(&self, why: impl std::fmt::Display) -> Option<T> {
        tracing::warn!(path = %self.path.display(), %why, "ignoring a stored file");
        None
    }

    /// Replaces it all at once. Says whether that has worked.
    pub(crate) async fn replace(&mut self, bytes: Vec<u8>) -> bool {
        self.write(move |path| {
            let new = path.with_added_extension("new");
            let replace = || {
                path.parent().map_or(Ok(()), fs::create_dir_all)?;
                fs::remove_file(&new).ok();
                let mut file = private().create_new(true).open(&new)?;
                file.write_all(&bytes)?;
                fs::rename(&new, path)
            };
            replace().inspect_err(|_| drop(fs::remove_file(&new)))
        })
        .await
    }

    pub(crate) async fn remove(&self) {
        let path = self.path.clone();
        spawn_blocking(move || fs::remove_file(path)).await.ok();
    }

    /// Says whether that has worked.
    pub(crate) async fn append(&mut self, bytes: Vec<u8>) -> bool {
        self.write(move |path| {
            path.parent().map_or(Ok(()), fs::create_dir_all)?;
            let mut file = private().append(true).create(true).open(path)?;
            file.write_all(&bytes)?;
            file.sync_data()
        })
        .await
    }

    async fn write(&mut self, work: impl FnOnce(&Path) -> io::Result<()> + Send + 'static) -> bool {
        let path = self.path.clone();
        let result = spawn_blocking(move || work(&path)).await;
        let result = result.map_err(io::Error::from).and_then(|it| it);
        if let (Err(error), false) = (&result, self.is_failing) {
            tracing::warn!(path = %self.path.display(), %error, "cannot write to --state-dir; will retry");
        }
        self.is_failing = result.is_err();
        result.is_ok()
    }
}

/// Tables hold keys, and purges can hold secrets.
fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).mode(0o600);
    options
}
