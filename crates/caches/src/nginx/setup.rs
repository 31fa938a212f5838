//! The two things that an agent must know of an nginx.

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
}

impl Setup {
    /// As one word that nginx leaves alone.
    pub(super) fn encode(&self) -> String {
        URL_SAFE_NO_PAD.encode(format!("{}\n{}", self.key.text(), self.folder.display()))
    }

    /// Reads what nginx has told its agent.
    pub fn decode(word: &[u8]) -> Option<Self> {
        let text = String::from_utf8(URL_SAFE_NO_PAD.decode(word).ok()?).ok()?;
        let (key, folder) = text.split_once('\n')?;
        Some(Self {
            key: format!("\"{key}\"").parse().ok()?,
            folder: folder.into(),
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
        Some(Self {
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
