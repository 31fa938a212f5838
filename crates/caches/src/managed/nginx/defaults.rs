//! Our directives. A block with a directive such as `add_header` inherits none of that name, so ours are repeated in it.

use hitlane_routing::Settings;

use crate::nginx::Key;
use crate::nginx::syntax::{Statement, statements};

/// Directives that add up within a block.
const LISTS: [&str; 4] = [
    "add_header",
    "proxy_cache_bypass",
    "proxy_no_cache",
    "proxy_set_header",
];

/// Our directives, each with its text.
pub(super) struct Defaults(Vec<(Vec<String>, String)>);

impl Defaults {
    pub(super) fn new(settings: &Settings, key: &Key) -> Self {
        let mut text = include_str!("../defaults.conf").to_owned();
        text += &format!("proxy_cache_key \"{}\";", key.text());
        text += &match settings.origin.as_ref().and_then(|it| it.host.as_ref()) {
            Some(host) => format!(
                "proxy_set_header Host \"{host}\"; proxy_set_header X-Forwarded-Host $http_host;"
            ),
            None => "proxy_set_header Host $http_host;".into(),
        };
        if settings.stripes.is_some() {
            text += include_str!("../../nginx/stripes-location.conf");
        }
        let all = statements(&text).into_iter();
        Self(all.map(|it| (it.words, text[it.place].into())).collect())
    }

    /// Those for a block that has the user's `own` directives.
    pub(super) fn beside(&self, own: &[&Statement], is_outermost: bool) -> String {
        let is_due = |ours: &[String]| {
            let mut namesakes = own.iter().filter(|it| it.name() == ours[0]).peekable();
            let is_wanted = is_outermost || namesakes.peek().is_some();
            match ours[0].as_str() {
                name if !LISTS.contains(&name) => is_outermost && namesakes.peek().is_none(),
                "add_header" | "proxy_set_header" => {
                    is_wanted && !namesakes.any(|it| it.word(1).eq_ignore_ascii_case(&ours[1]))
                }
                _ => is_wanted,
            }
        };
        let due = self.0.iter().filter(|it| is_due(&it.0));
        due.map(|it| format!(" {} ", it.1)).collect()
    }
}
