//! Keeps an index of nginx's cache folder, by key, URL and tag, and removes files by those. All of it blocks.
//!
//! A row's `rest` is its key from the path on, and `stem` says how much of that is the URL. Where the key
//! alone cannot say, the longest URL that clients have asked for does. With none, `stem` is 0, and the file
//! goes with every URL that its key starts with.

pub(super) mod file;
mod watch;

use std::collections::BTreeSet;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use hitlane_caches::nginx::Key;
use hitlane_caches::nginx::file::{Mark, Name, Unreadable, id_of, name_of};
use hitlane_routing::Millis;
use hitlane_routing::fill::Url;
use hitlane_routing::fill::invalidation::ObjectId;
use hitlane_routing::purge::{Scope, has_any, tags_of};
use rusqlite::{Result, params};
use walkdir::WalkDir;

use super::index::Index;
use file::{CacheFile, Layout, stamp_of};
use watch::{Change, Watch};

/// The files that one step of a scan reads, so that purges and notes get their turn.
const STEP: usize = 1000;

/// By then the note of a file's request has come.
const NOTED_WITHIN: Millis = 2000;

/// A new file.
pub(super) enum Arrival {
    FromOrigin(ObjectId, Millis),
    Filled(ObjectId, Mark),
    OtherFormat,
}

pub(super) struct Folder {
    pub(super) layout: Arc<Layout>,
    pub(super) key: Key,
    inode: u64,
    watch: Watch,
    scanning: Option<walkdir::IntoIter>,
    /// Marks the rows that the last scan has seen.
    scan: i64,
    /// Whether the index has followed the folder before, so that a file which it lacks is news.
    has_followed: bool,
    /// Cleared when the index has failed. Purges then read the folder.
    pub(super) is_whole: bool,
    /// Says whether the file is to stay.
    on_arrival: Box<dyn FnMut(Arrival) -> bool + Send>,
}

impl Folder {
    pub(super) fn open(
        root: PathBuf,
        key: Key,
        index: &Index,
        on_arrival: Box<dyn FnMut(Arrival) -> bool + Send>,
    ) -> io::Result<Self> {
        let mut watch = Watch::new()?;
        watch.add(&root)?;
        rustix::fs::access(&root, rustix::fs::Access::WRITE_OK)?;
        let mut folder = Self {
            inode: fs::metadata(&root)?.ino(),
            layout: Arc::new(Layout::new(root)),
            key,
            watch,
            scanning: None,
            scan: 0,
            has_followed: index.count("files").is_ok_and(|count| count > 0),
            is_whole: true,
            on_arrival,
        };
        folder.rescan();
        Ok(folder)
    }

    pub(super) fn rescan(&mut self) {
        self.scanning = Some(WalkDir::new(&self.layout.root).max_depth(4).into_iter());
        self.scan = rand::random::<i32>().into();
        self.is_whole = true;
    }

    /// It is readable when there is something to [`Self::follow`].
    pub(super) fn signal(&self) -> io::Result<OwnedFd> {
        self.watch.fd.try_clone()
    }

    pub(super) fn is_scanning(&self) -> bool {
        self.scanning.is_some()
    }

    /// Whether the folder has been made anew.
    pub(super) fn is_gone(&self) -> bool {
        !fs::metadata(&self.layout.root).is_ok_and(|it| it.ino() == self.inode)
    }

    /// Takes in all that has changed, and a step of the scan.
    pub(super) fn follow(&mut self, index: &Index) {
        for change in self.watch.changes() {
            match change {
                Change::Came(path) => {
                    let found = WalkDir::new(path).max_depth(3).into_iter().flatten();
                    found.for_each(|it| self.visit(index, &it, true));
                }
                Change::Went(path) => {
                    let name = self.layout.name_at(&path).filter(|_| !path.exists());
                    name.map(|it| index.run("DELETE FROM files WHERE name = ?", [it]));
                }
                Change::Unknown => self.rescan(),
            }
        }
        for _ in 0..STEP {
            match self.scanning.as_mut().map(Iterator::next) {
                Some(Some(Ok(found))) => self.visit(index, &found, false),
                Some(Some(Err(_))) => {}
                Some(None) => {
                    (self.scanning, self.has_followed) = (None, true);
                    index
                        .run("DELETE FROM files WHERE scan != ?", [self.scan])
                        .ok();
                }
                None => break,
            }
        }
    }

    fn visit(&mut self, index: &Index, found: &walkdir::DirEntry, is_new: bool) {
        let path = found.path();
        if found.file_type().is_dir() {
            // The walk has opened the folder and not read it yet, so no file falls in between.
            self.is_whole &= self.watch.add(path).is_ok() || !path.exists();
        } else if let Some(name) = self.layout.name_at(path) {
            let stamp = found.metadata().map_or(0, |it| stamp_of(&it)) as i64;
            let confirm = "UPDATE files SET scan = ? WHERE name = ? AND stamp = ?";
            if is_new || !matches!(index.run(confirm, params![self.scan, name, stamp]), Ok(1)) {
                self.is_whole &= self
                    .add(index, name, path, is_new || self.has_followed)
                    .is_ok();
            }
        }
    }

    fn add(&mut self, index: &Index, name: Name, path: &Path, is_news: bool) -> Result<()> {
        let file = match CacheFile::open(path) {
            Ok(file) => file,
            Err(why) => {
                // One from before an upgrade of nginx proves nothing.
                if why == Unreadable::OtherFormat && !self.is_scanning() {
                    (self.on_arrival)(Arrival::OtherFormat);
                }
                return Ok(());
            }
        };
        let object = file.head.object();
        let stays = match file.head.mark() {
            Some((mark, at)) => {
                (self.on_arrival)(Arrival::Filled(object, mark)) && file.finish(&mark, at).is_ok()
            }
            None if is_news && !file.head.is_filled() => {
                (self.on_arrival)(Arrival::FromOrigin(object, file.stamp))
            }
            None => true,
        };
        if !stays {
            file.remove(path);
            return Ok(());
        }
        let rest = self.key.rest(&file.head.key);
        let stem = self.key.stem_length(rest).map_or(-1, |it| it as i64);
        let tags = file.response().map(|it| tags_of(&it.parts.headers));
        let tags: Vec<_> = (tags
            .iter()
            .flatten()
            .flat_map(|it| [b" ", &**it, b" "].concat()))
        .collect();
        let values = params![
            name,
            object.subject as i64,
            file.stamp as i64,
            self.scan,
            stem,
            rest,
            tags
        ];
        index
            .run("REPLACE INTO files VALUES (?, ?, ?, ?, ?, ?, ?)", values)
            .map(drop)
    }

    /// Finds the stems that keys do not show. Their rows have -1 so far. Says whether more are left.
    pub(super) fn find_stems(&self, index: &Index, now: Millis) -> Result<bool> {
        let due = [now.saturating_sub(NOTED_WITHIN) as i64, STEP as i64];
        let rests: Vec<Vec<u8>> = index.column(
            "SELECT rest FROM files WHERE stem = -1 AND stamp < ? LIMIT ?",
            due,
        )?;
        for rest in &rests {
            let is_known = |&length: &usize| {
                let url = Url::new(b"", &rest[..length]);
                let slot = url.slot();
                self.key.stem(&url) == rest[..length]
                    && index.at(slot, slot, 1).is_ok_and(|it| !it.is_empty())
            };
            let stem = (1..=rest.len()).rev().take(256).find(is_known).unwrap_or(0);
            index.run(
                "UPDATE files SET stem = ? WHERE stem = -1 AND rest = ?",
                params![stem as i64, rest],
            )?;
        }
        Ok(rests.len() == STEP)
    }

    /// Removes those of `names` that `is_old` picks, and gives their keys.
    fn remove(
        &self,
        names: impl IntoIterator<Item = Name>,
        is_old: impl Fn(&CacheFile) -> bool,
    ) -> impl Iterator<Item = Vec<u8>> {
        names.into_iter().filter_map(move |name| {
            let path = self.layout.path(&name);
            let file = CacheFile::open(&path).ok().filter(&is_old)?;
            let key = file.head.key.clone();
            file.remove(&path);
            Some(key)
        })
    }

    fn walk(&self) -> impl Iterator<Item = Name> {
        let found = WalkDir::new(&self.layout.root).max_depth(4).into_iter();
        found
            .flatten()
            .filter_map(|it| self.layout.name_at(it.path()))
    }

    fn named(index: &Index, subject: u64) -> Result<Vec<Name>> {
        index.column("SELECT name FROM files WHERE subject = ?", [subject as i64])
    }

    /// The files whose rest starts with `start`, and whose stem is no longer than `longest`.
    fn starting(index: &Index, start: &[u8], longest: usize) -> Result<Vec<Name>> {
        let sql = "WITH RECURSIVE stems(n) AS (SELECT -1 UNION ALL
                SELECT (SELECT min(stem) FROM files WHERE stem > n AND stem <= ?3) FROM stems WHERE n IS NOT NULL)
            SELECT name FROM stems CROSS JOIN files ON stem = n AND rest >= ?1 AND rest < ?2";
        let end = [start, &[0xff; 4]].concat();
        index.column(sql, params![start, end, longest as i64])
    }

    fn is_of(&self, file: &CacheFile, url: &Url, stem: &[u8]) -> bool {
        let key = &file.head.key;
        let rest = self.key.rest(key);
        rest.starts_with(stem)
            && self
                .key
                .stem_length(rest)
                .is_none_or(|length| length <= stem.len())
            && self.key.is_of_site(key, &url.host)
    }

    /// Whether a URL has a file that is fresh `now`, as far as its keys show.
    pub(super) fn holds(&self, index: &Index, url: &Url, now: Millis) -> Result<bool> {
        Ok((self.files_of(index, url)?).any(|it| it.head.expiry >= now / 1000))
    }

    /// Its variants and stripes.
    pub(super) fn files_of(
        &self,
        index: &Index,
        url: &Url,
    ) -> Result<impl Iterator<Item = CacheFile>> {
        let stem = self.key.stem(url);
        let names = Self::starting(index, &stem, stem.len())?;
        let files = (names.into_iter()).flat_map(|it| CacheFile::open(&self.layout.path(&it)));
        Ok(files.filter(move |it| self.is_of(it, url, &stem)))
    }

    /// Removes a variant that is older than `stamp`, and gives its key.
    pub(super) fn remove_replaced(
        &self,
        index: &Index,
        object: ObjectId,
        stamp: Millis,
    ) -> Result<Option<Vec<u8>>> {
        let is_old = |it: &CacheFile| it.stamp < stamp && it.head.object() == object;
        Ok(self
            .remove(Self::named(index, object.subject)?, is_old)
            .last())
    }

    /// Removes all of a URL that is no newer than `stamp`. Says how many files.
    pub(super) fn remove_written(&self, index: &Index, url: &Url, stamp: Millis) -> Result<usize> {
        let stem = self.key.stem(url);
        let is_old = |it: &CacheFile| it.stamp <= stamp && self.is_of(it, url, &stem);
        Ok(self
            .remove(Self::starting(index, &stem, stem.len())?, is_old)
            .count())
    }

    /// Carries out a purge, for which nginx has made these `keys`. Says how many files.
    pub(super) fn purge(&self, index: &Index, scope: &Scope, keys: &[Vec<u8>]) -> usize {
        let subjects = Vec::from_iter(keys.iter().map(|key| id_of(&name_of(key))));
        // After a rewrite, the URL's slices and stripes start as these keys do.
        let rests = keys.iter().map(|key| self.key.rest(key));
        let made = rests.filter_map(|it| Some(it[..self.key.stem_length(it)?].to_vec()));
        let stems = match scope {
            Scope::Url(url) => BTreeSet::from_iter(made.chain([self.key.stem(url)])),
            _ => BTreeSet::new(),
        };
        let is_named = |file: &CacheFile| match scope {
            Scope::Url(url) => {
                subjects.contains(&file.head.object().subject)
                    || stems.iter().any(|it| self.is_of(file, url, it))
            }
            Scope::Prefix(url) => {
                let key = &file.head.key;
                self.key
                    .rest(key)
                    .starts_with(&self.key.stem_of_prefix(url))
                    && self.key.is_of_site(key, &url.host)
            }
            Scope::Tags(named) => file
                .response()
                .is_some_and(|it| has_any(&tags_of(&it.parts.headers), named)),
            Scope::Unknown => true,
        };
        let listed = || -> Result<Option<Vec<Name>>> {
            let lists = match scope {
                Scope::Url(_) => {
                    let named = subjects.iter().map(|&it| Self::named(index, it));
                    let starting = |it: &Vec<u8>| Self::starting(index, it, it.len());
                    named.chain(stems.iter().map(starting)).collect()
                }
                Scope::Prefix(url) => vec![Self::starting(
                    index,
                    &self.key.stem_of_prefix(url),
                    1 << 20,
                )],
                Scope::Tags(named) if !has_any(&[], named) => {
                    let sql = "SELECT name FROM files WHERE instr(tags, ?)";
                    (named
                        .iter()
                        .map(|tag| index.column(sql, [[b" ", &**tag, b" "].concat()])))
                    .collect()
                }
                _ => return Ok(None),
            };
            Ok(Some(
                lists.into_iter().collect::<Result<Vec<_>>>()?.concat(),
            ))
        };
        match (self.is_whole && !self.is_scanning()).then(listed) {
            Some(Ok(Some(names))) => self.remove(names, is_named).count(),
            _ => self.remove(self.walk(), is_named).count(),
        }
    }

    /// The URL and the stamp of some files, from the one after `last`, as far as their keys are URLs.
    pub(super) fn urls_after(
        &self,
        index: &Index,
        last: &mut Vec<u8>,
    ) -> Result<Option<Vec<(Url, Millis)>>> {
        let sql = "SELECT name FROM files WHERE name > ? ORDER BY name LIMIT ?";
        let names: Vec<Name> = index.column(sql, params![&*last, STEP as i64])?;
        let read = |name: &Name| {
            let file = CacheFile::open(&self.layout.path(name)).ok()?;
            Some((self.key.url(&file.head.key)?, file.stamp))
        };
        Ok(names.last().map(|name| {
            *last = name.into();
            names.iter().filter_map(read).collect()
        }))
    }
}
