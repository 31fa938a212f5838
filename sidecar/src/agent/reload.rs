//! Keeps a managed cache on the configuration that the operator has sent. The other side of this is the script in
//! the cache's container: see [`hitlane_caches::managed`].

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fs, io};

use hitlane_caches::managed::{Files, Member, USER, version};
use hitlane_routing::Settings;
use hitlane_routing::fill::{ConfigReport, Refusal};
use hitlane_upstream::agent::purge_token;
use parking_lot::Mutex;

/// A version can fail for a passing reason, such as a name that does not resolve yet.
const RETRY_AFTER: Duration = Duration::from_secs(30);

/// In characters. It goes into a condition.
const MAX_MESSAGE: usize = 1500;

/// In each version's folder: the user's files as they came, for an agent that restarts.
const SOURCE: &str = "source.json";

/// Loads the configurations of one managed cache.
pub struct Reloader {
    folder: PathBuf,
    member: Member,
    /// What the operator has sent last, until a step takes it.
    offered: Mutex<Option<Files>>,
    report: Mutex<ConfigReport>,
}

/// What lasts from one step to the next.
#[derive(Default)]
pub(super) struct Attempt {
    /// Set until it runs.
    pending: Option<Files>,
    refused_at: Option<Instant>,
}

impl Reloader {
    /// `folder` is shared with the cache's container.
    pub fn new(folder: PathBuf, member: Member) -> Self {
        Self {
            folder,
            member,
            offered: Mutex::default(),
            report: Mutex::default(),
        }
    }

    pub(super) fn member(&self) -> &Member {
        &self.member
    }

    pub(super) fn offer(&self, files: Files) {
        *self.offered.lock() = Some(files);
    }

    pub(super) fn report(&self) -> ConfigReport {
        self.report.lock().clone()
    }

    /// Looks at what the script has done, and says what it is to load next. It blocks.
    pub(super) fn step(&self, attempt: &mut Attempt, settings: &Settings) -> io::Result<()> {
        let running = fs::read_to_string(self.folder.join("active")).unwrap_or_default();
        let running = running.trim();
        let source = fs::read(self.folder.join(running).join(SOURCE));
        let active: Option<Files> = source.ok().and_then(|it| serde_json::from_slice(&it).ok());
        self.report.lock().active = active.as_ref().map(version);

        let offered = self.offered.lock().take();
        if offered.is_some() && offered != attempt.pending {
            attempt.pending = offered;
            attempt.refused_at = None;
        }
        if attempt
            .pending
            .take_if(|it| Some(&*it) == active.as_ref())
            .is_some()
        {
            self.report.lock().refused = None;
        }
        attempt.refused_at.take_if(|it| it.elapsed() > RETRY_AFTER);
        // The pool's settings can change what the active files come to.
        let pending = attempt
            .pending
            .as_ref()
            .filter(|_| attempt.refused_at.is_none());
        let Some(user) = pending.or(active.as_ref()) else {
            return Ok(());
        };
        let token = settings.fill.as_ref().map(purge_token).unwrap_or_default();
        let failure = match self.member.render(user, settings, &token) {
            Ok(mut files) => {
                files.insert(SOURCE.into(), serde_json::to_string(user)?);
                self.ask_for(&files, running, pending.is_some())?
            }
            Err(why) => Some(why),
        };
        if let Some(message) = failure {
            let message = message
                .replace(&token, "…")
                .replace(&self.member.secret, "…");
            let refusal = Some(Refusal {
                version: version(user),
                message: message.trim().chars().take(MAX_MESSAGE).collect(),
            });
            if std::mem::replace(&mut self.report.lock().refused, refusal.clone()) != refusal {
                tracing::warn!(message, "the configuration is refused");
            }
            attempt.refused_at.get_or_insert_with(Instant::now);
        }
        Ok(())
    }

    /// Gives the compiler's message, once there is one. With `may_retry`, the next call has them tried again.
    fn ask_for(&self, files: &Files, running: &str, may_retry: bool) -> io::Result<Option<String>> {
        let name = version(files);
        let folder = self.folder.join(&name);
        if let Ok(message) = fs::read(folder.join("refused")) {
            if may_retry {
                put(&self.folder, "wanted", "\n")?;
                fs::remove_dir_all(&folder)?;
            }
            let own = format!("{}/", folder.display());
            let message = String::from_utf8_lossy(&message).replace(&own, "");
            return Ok(Some(message.replace(USER, "").replace("'./", "'")));
        }
        if !folder.join("whole").exists() {
            fs::create_dir_all(folder.join(USER))?;
            for (file, text) in files {
                fs::write(folder.join(file), text)?;
            }
            fs::write(folder.join("whole"), "")?;
        }
        put(&self.folder, "wanted", &format!("{name}\n"))?;
        if name == running {
            self.remove_all_but(running)?;
        }
        Ok(None)
    }

    /// Only when the script rests is it sure to need none of the others.
    fn remove_all_but(&self, name: &str) -> io::Result<()> {
        for entry in fs::read_dir(&self.folder)?.flatten() {
            let age = entry.metadata().ok().filter(|it| it.is_dir());
            let age = age.and_then(|it| it.modified().ok()?.elapsed().ok());
            if entry.file_name() != name && age > Some(RETRY_AFTER) {
                fs::remove_dir_all(entry.path())?;
            }
        }
        Ok(())
    }
}

/// Writes a file all at once, unless it has that text.
pub(super) fn put(folder: &Path, name: &str, text: &str) -> io::Result<()> {
    let (path, new) = (folder.join(name), folder.join(".new"));
    if fs::read_to_string(&path).ok().as_deref() != Some(text) {
        fs::write(&new, text)?;
        fs::rename(new, path)?;
    }
    Ok(())
}
