//! Files that a running program watches.

use std::path::{Path, PathBuf};
use std::{fs, io};

/// Writes `name` in `folder` by a rename, so that nothing reads it half written. Gives its path.
pub fn write_at_once(folder: &Path, name: &str, text: &str) -> io::Result<PathBuf> {
    let file = folder.join(name);
    let partial = folder.join(".partial");
    fs::write(&partial, text)?;
    fs::rename(partial, &file)?;
    Ok(file)
}
