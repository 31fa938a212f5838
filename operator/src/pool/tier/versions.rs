//! Which version of the user's files each member is to load.

use hitlane_caches::managed::{Files, version};
use hitlane_crds::conditions::{CONFIGURED, PROGRESSING};
use hitlane_routing::fill::ConfigReport;

use crate::pool::conditions::{Finding, finding};
use crate::pool::listing::listing;

/// A set of files.
#[derive(Clone, Debug, PartialEq)]
pub struct Version {
    pub id: String,
    pub files: Files,
}

impl From<Files> for Version {
    fn from(files: Files) -> Self {
        Self {
            id: version(&files),
            files,
        }
    }
}

impl Version {
    fn runs_on(&self, member: &ConfigReport) -> bool {
        member.active.as_ref() == Some(&self.id)
    }

    fn refusal<'a>(&self, member: &'a ConfigReport) -> Option<&'a str> {
        let refusal = member.refused.as_ref().filter(|it| it.version == self.id);
        refusal.map(|it| it.message.as_str())
    }
}

/// A pool's versions.
pub struct Versions<'a> {
    /// What the user's ConfigMap holds, or why it cannot be used.
    pub wanted: Result<&'a Version, &'a str>,
    /// What it has held lately, the newest last. An edit can come before the report on the last.
    pub recent: &'a [Version],
    /// The last that a member has run.
    pub good: Option<&'a Version>,
}

impl<'a> Versions<'a> {
    /// What to keep for the pods to come.
    pub fn next_good(&self, members: &[(&str, &ConfigReport)]) -> Option<&'a Version> {
        let runs = |version: &&Version| members.iter().any(|it| version.runs_on(it.1));
        let is_news = |it: &&Version| Some(*it) == self.good || runs(it);
        self.recent.iter().rev().find(is_news).or(self.good)
    }

    /// What to send a member. A new one starts with a version that is known to work.
    pub fn due(&self, member: &ConfigReport) -> Option<&'a Version> {
        let first =
            (self.good).filter(|it| member.active.is_none() && it.refusal(member).is_none());
        // After an edit is undone, the agent must stop trying it.
        let is_settled = |it: &Version| {
            it.runs_on(member)
                && (member.refused.as_ref()).is_none_or(|other| other.version == it.id)
        };
        first.or(self.wanted.ok().filter(|it| !is_settled(it)))
    }

    /// `None` while no agent reports.
    pub fn configured(&self, members: &[(&str, &ConfigReport)]) -> Option<Finding> {
        let failing = |reason, message: String| Some(finding(CONFIGURED, false, reason, message));
        let wanted = match self.wanted {
            Ok(wanted) => wanted,
            Err(why) => return failing("NoConfig", format!("spec.cache.config: {why}.")),
        };
        members.first()?;
        let id = &wanted.id;
        if let Some(message) = members.iter().find_map(|it| wanted.refusal(it.1)) {
            return failing(
                "ConfigRefused",
                format!("Version {id} cannot be loaded: {message}"),
            );
        }
        let behind = members.iter().filter(|it| !wanted.runs_on(it.1));
        match listing(behind.map(|it| it.0), ", ") {
            names if names.is_empty() => Some(finding(
                CONFIGURED,
                true,
                "Loaded",
                format!("Every member runs version {id}."),
            )),
            names => failing(
                PROGRESSING,
                format!("Version {id} is on its way to {names}."),
            ),
        }
    }
}
