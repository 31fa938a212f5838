//! What an agent must know of an nginx.

use std::collections::BTreeSet;
use std::path::PathBuf;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};

use super::{Key, syntax::statements};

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
            let given = statements.iter().filter(|it| it.name() == directive);
            let mut values: BTreeSet<_> = given.filter_map(|it| it.words.get(1)).collect();
            values.pop_first().filter(|_| values.is_empty())
        };
        let paths = statements
            .iter()
            .filter(|it| it.name() == "proxy_cache_path");
        let zone = (paths.flat_map(|it| &it.words))
            .find_map(|it| it.strip_prefix("keys_zone=")?.split(':').next());
        Some(Self {
            zone: zone.and_then(|it| Self::zone(it).ok()),
            key: format!("\"{}\"", only("proxy_cache_key")?).parse().ok()?,
            folder: Some(only("proxy_cache_path")?.into())
                .filter(|it: &PathBuf| it.is_absolute())?,
        })
    }
}
