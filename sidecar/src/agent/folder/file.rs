//! Reads, finishes and removes single files in nginx's cache. All of it blocks.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use bytes::BytesMut;
use hitlane_caches::nginx::file::{
    DATE_AT, EXPIRY_AT, FileHead, MAX_HEAD_BYTES, Mark, Name, Unreadable, VERSION_AT, name_of,
};
use hitlane_routing::Millis;
use hitlane_routing::fill::RequestHead;
use hitlane_upstream::ResponseHead;
use parking_lot::Mutex;

/// Where a cache's files are.
pub(in crate::agent) struct Layout {
    pub(in crate::agent) root: PathBuf,
    /// The lengths of the names of a file's folders, as in `levels=1:2`. The first file shows them.
    levels: Mutex<Vec<usize>>,
}

impl Layout {
    pub(super) fn new(root: PathBuf) -> Self {
        Self {
            root,
            levels: Mutex::default(),
        }
    }

    /// `None` if it is no file of the cache's.
    pub(super) fn name_at(&self, path: &Path) -> Option<Name> {
        let text = path.file_name()?.to_str().filter(|it| it.len() == 32)?;
        let name = u128::from_str_radix(text, 16).ok()?.to_be_bytes();
        let folders = path.parent()?.strip_prefix(&self.root).ok()?;
        let levels: Vec<_> = folders.iter().map(|it| it.len()).collect();
        (levels.iter().sum::<usize>() <= 6 && self.place(&name, &levels) == path).then_some(())?;
        *self.levels.lock() = levels;
        Some(name)
    }

    pub(super) fn path(&self, name: &Name) -> PathBuf {
        self.place(name, &self.levels.lock())
    }

    fn place(&self, name: &Name, levels: &[usize]) -> PathBuf {
        let text = format!("{:032x}", u128::from_be_bytes(*name));
        let mut path = self.root.clone();
        let mut end = text.len();
        for length in levels {
            path.push(&text[end - length..end]);
            end -= length;
        }
        path.join(text)
    }

    /// The fresh object that nginx would give `request` under `key`.
    pub(in crate::agent) fn find(
        &self,
        key: &[u8],
        request: &RequestHead,
        now: Millis,
    ) -> Option<CacheFile> {
        let open = |name| {
            CacheFile::open(&self.path(&name))
                .ok()
                .filter(|it| it.head.key == key)
        };
        let mut file = open(name_of(key))?;
        if let Some(variant) = file.head.other_variant(request) {
            file = open(variant).filter(|it| it.head.other_variant(request).is_none())?;
        }
        let expiry = file.head.mark().map_or(file.head.expiry, |it| it.0.expiry);
        (expiry >= now / 1000).then_some(file)
    }
}

pub(in crate::agent) struct CacheFile {
    pub(in crate::agent) file: File,
    pub(in crate::agent) head: FileHead,
    pub(in crate::agent) length: u64,
    /// When it came from the origin, or was last revalidated.
    pub(in crate::agent) stamp: Millis,
    inode: u64,
}

pub(super) fn stamp_of(metadata: &Metadata) -> Millis {
    (metadata.mtime() * 1000 + metadata.mtime_nsec() / 1_000_000).max(0) as Millis
}

impl CacheFile {
    pub(super) fn open(path: &Path) -> Result<Self, Unreadable> {
        let damaged = |_: io::Error| Unreadable::Damaged;
        let file = File::options()
            .read(true)
            .write(true)
            .open(path)
            .map_err(damaged)?;
        let metadata = file.metadata().map_err(damaged)?;
        let read = |length: usize| {
            let mut bytes = vec![0; length.min(MAX_HEAD_BYTES)];
            let count = file.read_at(&mut bytes, 0).map_err(damaged)?;
            FileHead::read(&bytes[..count])
        };
        let mut head = match read(2048) {
            Err(Unreadable::Longer(length)) => read(length),
            head => head,
        }?;
        let mut stamp = stamp_of(&metadata);
        if let Some((mark, _)) = head.mark() {
            (head.expiry, head.date, stamp) = (mark.expiry, mark.date, mark.stamp);
        }
        Ok(Self {
            length: metadata.len(),
            inode: metadata.ino(),
            file,
            head,
            stamp,
        })
    }

    pub(in crate::agent) fn response(&self) -> Option<ResponseHead> {
        ResponseHead::parse(&mut BytesMut::from(&self.head.response[..])).ok()?
    }

    /// Gives a fill its source's times. `at` is where its mark is.
    pub(super) fn finish(&self, mark: &Mark, at: u64) -> io::Result<()> {
        self.file
            .write_all_at(&mark.expiry.to_ne_bytes(), EXPIRY_AT)?;
        self.file.write_all_at(&mark.date.to_ne_bytes(), DATE_AT)?;
        self.file.write_all_at(Mark::FINISHED, at)?;
        let stamp = Duration::from_millis(mark.stamp.min(1 << 50));
        self.file.set_modified(SystemTime::UNIX_EPOCH + stamp)
    }

    /// Responses that are under way end whole. A newer file that has taken its place stays.
    pub(super) fn remove(self, path: &Path) {
        // A full disk can refuse the write, and not the removal.
        self.file.write_all_at(&[0; 8], VERSION_AT).ok();
        if fs::metadata(path).is_ok_and(|it| it.ino() == self.inode) {
            fs::remove_file(path).ok();
        }
    }
}
