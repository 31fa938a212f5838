//! What a managed cache's configuration is made from.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;

use hitlane_routing::Settings;
use md5::{Digest, Md5};

/// Texts by their names, as in a ConfigMap.
pub type Files = BTreeMap<String, String>;

/// The subfolder for the user's files.
pub const USER: &str = "user/";

/// Tells one set of files from another.
pub fn version(files: &Files) -> String {
    let mut md5 = Md5::new();
    for text in files.iter().flat_map(|(name, text)| [name, text]) {
        md5.update(text.len().to_le_bytes());
        md5.update(text);
    }
    (md5.finalize().iter().take(5).map(|it| format!("{it:02x}"))).collect()
}

/// A cache program.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
#[allow(missing_docs, reason = "they are the programs' names")]
pub enum Engine {
    Varnish,
    Nginx,
}

impl Engine {
    /// What `sh` runs in the cache's container. Its arguments are the agent's folder, a folder of its own, and
    /// the engine's flags.
    pub fn script(self) -> String {
        let functions = match self {
            Self::Varnish => include_str!("varnish.sh"),
            Self::Nginx => include_str!("nginx.sh"),
        };
        [functions, include_str!("follow.sh")].concat()
    }
}

/// What stays the same for the life of a pod.
#[derive(Clone, Debug)]
pub struct Member {
    /// Its program.
    pub engine: Engine,
    /// Where nginx takes requests.
    pub listen: SocketAddr,
    /// Where its agent is. The relay to the origin is two ports before it, and nginx also takes the one before that.
    pub agent: SocketAddr,
    /// See [`crate::nginx::Fill::secret`].
    pub secret: String,
    /// Where nginx keeps its objects and temporary files.
    pub folder: PathBuf,
    /// The bytes of objects that nginx may keep.
    pub size: u64,
}

/// nginx's `keys_zone` for a cache of this size. A key takes 128 bytes, so that is one for each 16 KiB.
pub fn keys_zone_bytes(size: u64) -> u64 {
    (size / 128).clamp(16 << 20, 1 << 30)
}

/// The port of the relay to the origin, for an agent on this one.
pub const fn relay_port(agent: u16) -> u16 {
    agent.saturating_sub(2)
}

impl Member {
    pub(super) fn relay(&self) -> SocketAddr {
        SocketAddr::new(self.agent.ip(), relay_port(self.agent.port()))
    }
}

/// The methods that purge.
pub(super) fn purge_methods(settings: &Settings) -> impl Iterator<Item = &str> {
    let more = settings.purge.methods.iter().map(String::as_str);
    ["PURGE", "BAN"].into_iter().chain(more)
}
