//! An origin of files: a real nginx. Each line of a file has its version and its place.

use std::fs::File;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use hitlane_e2e::until_true;

use crate::cache;
use crate::sandbox::{Process, edit, path, write, written};
use crate::web::get;

const ADDRESS: &str = "127.0.0.2:8000";

pub struct Files {
    _nginx: Process,
}

impl Files {
    pub fn start() -> Result<Self> {
        let folder = path("").display().to_string();
        let text = edit(include_str!("../caches/files.conf"), "FOLDER/", &folder)?;
        write("files/mark", "mark")?;
        Ok(Self {
            _nginx: cache::nginx_from("files", ADDRESS, &text)?,
        })
    }

    /// Writes a file, and gives its text.
    pub fn put(&self, name: &str, version: u64, bytes: usize) -> Result<String> {
        let lines = (0..=bytes / 16).map(|line| format!("{version} {line:013}\n"));
        let mut text: String = lines.collect();
        text.truncate(bytes);
        let file = File::open(write(&format!("files{name}"), &text)?)?;
        file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(1_700_000_000 + version))?;
        Ok(text)
    }

    /// Writes a file that takes no room on the disk.
    pub fn put_zeros(&self, name: &str, bytes: usize) -> Result<()> {
        Ok(File::create(path(&format!("files{name}")))?.set_len(bytes as u64)?)
    }

    /// The requests for a file so far, and the bytes of their bodies.
    pub fn sent(&self, name: &str) -> Result<(usize, usize)> {
        // nginx logs a request after its response. Once it has served this one, it has logged those.
        get(ADDRESS, "/mark")?;
        let log = written("sent.txt")?;
        let lines = log
            .lines()
            .filter_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        let sizes = lines.map(|line| {
            line.split(' ')
                .next()
                .context("a size")?
                .parse()
                .map_err(Into::into)
        });
        let sizes: Vec<usize> = sizes.collect::<Result<_>>()?;
        Ok((sizes.len(), sizes.iter().sum()))
    }

    pub fn ensure_sent(&self, name: &str, bytes: usize) -> Result<()> {
        until_true("the origin has sent it", || Ok(self.sent(name)?.1 >= bytes))?;
        let sent = self.sent(name)?.1;
        ensure!(
            sent == bytes,
            "{name}: the origin has sent {sent} bytes, not {bytes}"
        );
        Ok(())
    }

    /// Whether any request has had a header that is meant for the caches.
    pub fn has_seen_stripe_headers(&self) -> Result<bool> {
        let log = written("sent.txt")?;
        Ok(log.lines().any(|line| !line.ends_with(" --")))
    }
}
