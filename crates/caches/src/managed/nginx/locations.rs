//! Completes the user's locations. Each proxies to the origin unless it says otherwise, and gets the rule for fill.

use std::collections::BTreeMap;

use super::defaults::Defaults;
use crate::managed::{edits::Edits, member::USER};
use crate::nginx::Key;
use crate::nginx::syntax::{End, Statement};

const FILL: &str = " include hitlane-location.conf; ";

/// Includes that are nested deeper, or that bring more statements, are not looked into.
const MAX_DEPTH: usize = 16;
const MAX_STATEMENTS: usize = 100_000;

/// With one of these, a location has content of its own.
const CONTENT: [&str; 9] = [
    "alias",
    "empty_gif",
    "fastcgi_pass",
    "grpc_pass",
    "return",
    "root",
    "stub_status",
    "try_files",
    "uwsgi_pass",
];

/// The user's files, by their names.
pub(super) struct Parsed<'a>(pub(super) BTreeMap<&'a str, Vec<Statement>>);

impl Parsed<'_> {
    pub(super) fn all(&self) -> impl Iterator<Item = &Statement> {
        self.0.values().flatten()
    }

    fn included(&self, statement: &Statement) -> Option<&Vec<Statement>> {
        (self.0.get(statement.word(1))).filter(|_| statement.name() == "include")
    }

    /// A block's statements, and those that it includes.
    pub(super) fn expand<'s>(
        &'s self,
        own: impl IntoIterator<Item = &'s Statement>,
    ) -> Vec<&'s Statement> {
        let mut all = Vec::from_iter(own);
        let mut from = 0;
        for _ in 0..MAX_DEPTH {
            let files = all[from..].iter().filter_map(|it| self.included(it));
            let outermost = files.flatten().filter(|it| it.depth == 0);
            let more = Vec::from_iter(outermost.take(MAX_STATEMENTS.saturating_sub(all.len())));
            from = all.len();
            all.extend(more);
        }
        all
    }
}

pub(super) struct Locations<'a> {
    pub(super) parsed: &'a Parsed<'a>,
    pub(super) defaults: &'a Defaults,
    pub(super) key: &'a Key,
    /// Whether the user's files say what becomes of errors.
    pub(super) has_own_errors: bool,
}

impl Locations<'_> {
    /// What a location that caches needs.
    pub(super) fn caching(&self) -> String {
        let stale = (!self.has_own_errors).then_some(" error_page 502 504 = @hitlane_stale;");
        format!("{}{FILL}", stale.unwrap_or_default())
    }

    pub(super) fn edit(&self, statements: &[Statement]) -> Edits {
        let mut edits = Edits::default();
        // The blocks that are open, each with the statements that it holds so far.
        let mut open: Vec<(&Statement, Vec<&Statement>)> = Vec::new();
        for statement in statements {
            if let Some((_, own)) = open.last_mut() {
                own.push(statement);
            }
            let place = statement.place.clone();
            match (statement.end, statement.name()) {
                (End::Open, _) => open.push((statement, Vec::new())),
                (End::Close, _) => match open.pop().map(|(block, own)| (block.name(), own)) {
                    Some(("location", own)) => self.complete(&own, place.end - 1, &mut edits),
                    Some(("if", own)) => {
                        edits.insert(
                            place.end - 1,
                            self.defaults.beside(&self.parsed.expand(own), false),
                        );
                    }
                    _ => {}
                },
                (_, "proxy_cache_key") => {
                    edits.replace(place, format!("proxy_cache_key \"{}\";", self.key.text()));
                }
                _ if self.parsed.included(statement).is_some() => {
                    edits.replace(place, format!("include {USER}{};", statement.word(1)));
                }
                _ => {}
            }
        }
        edits
    }

    /// Adds to a location that has these statements, and whose closing brace is at `end`.
    fn complete(&self, own: &[&Statement], end: usize, edits: &mut Edits) {
        let all = self.parsed.expand(own.iter().copied());
        let has = |names: &[&str]| all.iter().any(|it| names.contains(&it.name()));
        if has(&CONTENT) && !has(&["proxy_pass"]) {
            return;
        }
        edits.insert(end, self.defaults.beside(&all, false));
        if !has(&["proxy_pass"]) {
            edits.insert(end, " proxy_pass http://origin; ");
        }
        // It may say who is let in, and one visitor's verdict must not be given to the next.
        if has(&["internal"]) && !has(&["proxy_cache"]) {
            edits.insert(end, " proxy_cache off; ");
        } else if !all.iter().any(|it| it.words == ["proxy_cache", "off"]) {
            let breaks = |it: &&Statement| {
                it.name() == "break" || (it.name(), it.word(3)) == ("rewrite", "break")
            };
            let last = own
                .iter()
                .find(|it| self.parsed.expand([**it]).iter().any(breaks));
            edits.insert(last.map_or(end, |it| it.place.start), self.caching());
        }
    }
}
