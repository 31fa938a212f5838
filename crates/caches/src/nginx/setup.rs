//! What an agent must know of an nginx.

use std::collections::BTreeSet;
use std::path::PathBuf;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};

use super::Key;

/// How an nginx stores its objects.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Setup {
    /// Its `proxy_cache_key`.
    pub key: Key,
    /// The folder of its `proxy_cache_path`.
    pub folder: PathBuf,
    /// The name of its `keys_zone`. It is needed only where `proxy_cache` stands in a location.
    pub zone: Option<String>,
}

impl Setup {
    /// As one word that nginx leaves alone.
    pub(super) fn encode(&self) -> String {
        let zone = self.zone.as_deref().unwrap_or_default();
        let text = format!("{}\n{zone}\n{}", self.key.text(), self.folder.display());
        URL_SAFE_NO_PAD.encode(text)
    }

    /// Takes a name that can stand in generated configuration.
    pub fn zone(name: &str) -> Result<String, &'static str> {
        let is_plain = |it: char| it.is_alphanumeric() || "_-.".contains(it);
        let name = Some(name).filter(|it| !it.is_empty() && it.chars().all(is_plain));
        (name.map(String::from)).ok_or("give the name from keys_zone=NAME:SIZE")
    }

    /// Reads what nginx has told its agent.
    pub fn decode(word: &[u8]) -> Option<Self> {
        let text = String::from_utf8(URL_SAFE_NO_PAD.decode(word).ok()?).ok()?;
        let (key, rest) = text.split_once('\n')?;
        let (zone, folder) = rest.split_once('\n')?;
        Some(Self {
            key: format!("\"{key}\"").parse().ok()?,
            folder: folder.into(),
            zone: Self::zone(zone).ok(),
        })
    }

    /// Reads the user's configuration. With several keys or folders, a fill could cross from one to another.
    pub fn find(files: &[String]) -> Option<Self> {
        let statements: Vec<_> = files.iter().flat_map(|text| statements(text)).collect();
        let only = |directive: &str| {
            let given = statements.iter().filter(|words| words[0] == directive);
            let mut values: BTreeSet<_> = given.filter_map(|words| words.get(1)).collect();
            values.pop_first().filter(|_| values.is_empty())
        };
        let paths = statements.iter().filter(|it| it[0] == "proxy_cache_path");
        let zone =
            (paths.flatten()).find_map(|it| it.strip_prefix("keys_zone=")?.split(':').next());
        Some(Self {
            zone: zone.and_then(|it| Self::zone(it).ok()),
            key: format!("\"{}\"", only("proxy_cache_key")?).parse().ok()?,
            folder: Some(only("proxy_cache_path")?.into())
                .filter(|it: &PathBuf| it.is_absolute())?,
        })
    }
}

/// Each directive's words, without their quotes.
fn statements(text: &str) -> Vec<Vec<String>> {
    let mut statements = vec![Vec::new()];
    let mut rest = text.trim_start_matches('\u{feff}').trim_start();
    while let Some(first) = rest.chars().next() {
        let end_of = |is_end: &dyn Fn(char, char) -> bool| {
            let mut pairs = rest.char_indices().skip(1).zip(rest.chars());
            let end = pairs.find(|&((_, it), before)| is_end(before, it));
            end.map_or(rest.len(), |((at, _), _)| at)
        };
        let (word, end) = match first {
            '#' => (None, end_of(&|_, it| it == '\n')),
            ';' | '{' | '}' => {
                statements.push(Vec::new());
                (None, 1)
            }
            '"' | '\'' => {
                let end = end_of(&|before, it| it == first && before != '\\');
                (Some(&rest[1..end]), (end + 1).min(rest.len()))
            }
            _ => {
                let end = end_of(&|before, it| {
                    it.is_whitespace() || it == ';' || (it == '{' && before != '$')
                });
                (Some(&rest[..end]), end)
            }
        };
        if let Some(words) = statements.last_mut() {
            words.extend(word.map(String::from));
        }
        rest = rest[end..].trim_start();
    }
    statements.retain(|words| !words.is_empty());
    statements
}
