//! Finds what one cache would not have done.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use crate::site::{Object, Site};
use crate::web::Answer;

/// How far one front may lag behind another.
const PROMISE: Duration = Duration::from_secs(1);

/// Caches count whole seconds.
const ROUNDING: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Anomaly {
    /// An error, or a body that is of no one version.
    Broken,
    WrongVariant,
    /// An older version than an earlier read had.
    WentBack,
    /// A download of several versions.
    Stitched,
    StaleAfterWrite,
    StaleAfterPurge,
    Expired,
}

/// One request.
pub struct Seen<'a> {
    pub front: usize,
    pub path: &'a str,
    pub object: &'a Object,
    pub language: char,
    /// The version that a 304 stands for.
    pub has: usize,
    pub began: Instant,
}

/// From its time on, no read may give an older version. That holds at once on its own front, or
/// on both if it has none.
struct Floor {
    kind: Anomaly,
    front: Option<usize>,
    language: Option<char>,
    version: usize,
    at: Instant,
}

#[derive(Default)]
pub struct Judge {
    floors: HashMap<String, Vec<Floor>>,
    /// The first of each kind.
    pub anomalies: BTreeMap<Anomaly, String>,
}

impl Judge {
    fn note(&mut self, kind: Anomaly, what: String) {
        self.anomalies.entry(kind).or_insert(what);
    }

    /// The newest version that has been read through a front.
    pub fn newest(&self, front: usize, path: &str, language: char) -> usize {
        let floors = self.floors.get(path).into_iter().flatten();
        let read = floors.filter(|floor| {
            (floor.kind, floor.front) == (Anomaly::WentBack, Some(front))
                && floor.language.is_none_or(|own| own == language)
        });
        read.map(|floor| floor.version).max().unwrap_or(0)
    }

    /// Notes that the caches have been told to drop all before `version`.
    pub fn dropped(&mut self, kind: Anomaly, front: Option<usize>, path: &str, version: usize) {
        let floor = Floor {
            kind,
            front,
            language: None,
            version,
            at: Instant::now(),
        };
        self.floors.entry(path.into()).or_default().push(floor);
    }

    /// Judges a response, and gives its version.
    pub fn read(
        &mut self,
        seen: &Seen<'_>,
        answer: &Answer,
        site: &Site,
        host: &str,
    ) -> Option<usize> {
        let &Seen {
            front,
            path,
            object,
            began,
            ..
        } = seen;
        let language = object.varies.then_some(seen.language);
        let version = match (answer.status.as_u16(), answer.record()) {
            // Varnish also says 304 if its copy is older than the client's date.
            (304, _) => seen.has,
            (200 | 206, Ok((version, got))) => {
                if got != language.unwrap_or('-') {
                    self.note(Anomaly::WrongVariant, format!("{path} in {got}"));
                }
                version
            }
            (status, record) => {
                self.note(Anomaly::Broken, format!("{path}: {status} {record:?}"));
                return None;
            }
        };
        let oldest = began.checked_sub(Duration::from_secs(object.lifetime) + ROUNDING + PROMISE);
        if oldest.is_some_and(|oldest| version < site.version_at(host, path, oldest)) {
            self.note(Anomaly::Expired, format!("{path} gave {version}"));
        }
        let floors = self.floors.entry(path.into()).or_default();
        let applies = |floor: &&Floor| {
            let is_near = floor.front.is_none_or(|own| own == front);
            floor.at + if is_near { Duration::ZERO } else { PROMISE } <= began
                && floor.language.is_none_or(|own| Some(own) == language)
        };
        let broken = floors
            .iter()
            .filter(applies)
            .filter(|floor| version < floor.version);
        let broken: Vec<_> = broken.map(|floor| (floor.kind, floor.version)).collect();
        let kind = Anomaly::WentBack;
        let at = Instant::now();
        floors.push(Floor {
            kind,
            front: Some(front),
            language,
            version,
            at,
        });
        for (kind, due) in broken {
            let member = answer.member().unwrap_or_default();
            self.note(
                kind,
                format!(
                    "{path} gave {version} after {due}: {} from {member}",
                    answer.status
                ),
            );
        }
        Some(version)
    }

    /// Judges the pieces of a download during which nothing expired or was dropped.
    pub fn download(&mut self, path: &str, versions: &[usize]) {
        if versions.iter().any(|version| *version != versions[0]) {
            self.note(Anomaly::Stitched, format!("{path}: {versions:?}"));
        }
    }
}
