//! The whole configuration of a cache that the operator runs: the user's files, with ours around them.
//!
//! The agent writes each version into a folder of its own, and a script in the cache's container loads it. Every
//! edit of a user's file stays within its line, so that a compiler's message has the user's line number.

mod edits;
mod member;
mod nginx;
mod varnish;
mod vcl;

use hitlane_routing::Settings;
pub use member::{Engine, Files, Member, USER, keys_zone_bytes, relay_port, version};

impl Member {
    /// The files to load, or why the user's cannot be used. `token` shows that a purge is from the pool.
    pub fn render(&self, user: &Files, settings: &Settings, token: &str) -> Result<Files, String> {
        let is_plain = |it: char| it.is_ascii_alphanumeric() || "-._".contains(it);
        let is_name = |it: &str| !it.starts_with('.') && it.chars().all(is_plain);
        if let Some(name) = user.keys().find(|it| !is_name(it)) {
            return Err(format!("{name:?} cannot be the name of a file"));
        }
        let clean = |text: &String| text.trim_start_matches('\u{feff}').to_owned();
        let user = (user.iter().map(|(name, text)| (name.clone(), clean(text)))).collect();
        match self.engine {
            Engine::Varnish => varnish::render(self, user, settings, token),
            Engine::Nginx => nginx::render(self, user, settings, token),
        }
    }
}
