//! Tells of the files that come and go in a folder, through inotify.

use std::collections::HashMap;
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

#[cfg_attr(not(target_os = "linux"), expect(dead_code))]
pub(super) enum Change {
    Came(PathBuf),
    Went(PathBuf),
    /// Some were not told of.
    Unknown,
}

#[cfg_attr(not(target_os = "linux"), expect(dead_code))]
pub(super) struct Watch {
    pub(super) fd: OwnedFd,
    folders: HashMap<i32, PathBuf>,
}

#[cfg(target_os = "linux")]
impl Watch {
    pub(super) fn new() -> io::Result<Self> {
        use rustix::fs::inotify::{CreateFlags, init};
        Ok(Self {
            fd: init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?,
            folders: HashMap::new(),
        })
    }

    pub(super) fn add(&mut self, folder: &Path) -> io::Result<()> {
        use rustix::fs::inotify::{WatchFlags, add_watch};
        let flags = WatchFlags::MOVED_TO | WatchFlags::CREATE | WatchFlags::DELETE;
        self.folders
            .insert(add_watch(&self.fd, folder, flags)?, folder.into());
        Ok(())
    }

    /// All that has happened up to this call. nginx writes a file elsewhere, and then moves it in.
    pub(super) fn changes(&mut self) -> Vec<Change> {
        use rustix::fs::inotify::{ReadFlags, Reader};
        const MAX_CHANGES: usize = 1 << 15;
        let mut buffer = [std::mem::MaybeUninit::uninit(); 16 << 10];
        let mut reader = Reader::new(&self.fd, &mut buffer);
        let mut changes = Vec::new();
        while (changes.len() < MAX_CHANGES || !reader.is_buffer_empty())
            && let Ok(event) = reader.next()
        {
            let flags = event.events();
            let name = event.file_name().and_then(|name| name.to_str().ok());
            let path = (self.folders.get(&event.wd()).zip(name)).map(|(it, name)| it.join(name));
            if flags.contains(ReadFlags::QUEUE_OVERFLOW) {
                changes.push(Change::Unknown);
            } else if flags.contains(ReadFlags::IGNORED) {
                self.folders.remove(&event.wd());
            } else if flags.contains(ReadFlags::DELETE) {
                changes.extend(path.map(Change::Went));
            } else if flags.intersects(ReadFlags::MOVED_TO | ReadFlags::ISDIR) {
                changes.extend(path.map(Change::Came));
            }
        }
        changes
    }
}

#[cfg(not(target_os = "linux"))]
impl Watch {
    pub(super) fn new() -> io::Result<Self> {
        Err(io::Error::other("nginx fills only on Linux"))
    }

    pub(super) fn add(&mut self, _: &Path) -> io::Result<()> {
        Ok(())
    }

    pub(super) fn changes(&mut self) -> Vec<Change> {
        Vec::new()
    }
}
