//! Writes the cache's configuration into a folder that the two share, so that it always matches this agent.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use hitlane_caches::{nginx, varnish};
use walkdir::WalkDir;

use super::reload::put;

/// A ConfigMap holds no more.
const MAX_FILE_BYTES: u64 = 1 << 20;
const MAX_FILES: usize = 1000;

/// An edit of nginx.conf is followed within this time.
const READ_EVERY: Duration = Duration::from_secs(1);

pub(crate) struct Writer {
    folder: PathBuf,
    agent: SocketAddr,
    secret: String,
    /// The files and folders of the user's nginx configuration.
    nginx: Vec<PathBuf>,
}

impl Writer {
    pub(crate) fn start(
        folder: PathBuf,
        agent: SocketAddr,
        nginx: Vec<PathBuf>,
    ) -> io::Result<Self> {
        let writer = Self {
            secret: secret(&folder)?,
            agent: for_cache(agent),
            folder,
            nginx,
        };
        writer.write().map(|()| writer)
    }

    pub(crate) async fn follow(self) {
        loop {
            tokio::time::sleep(READ_EVERY).await;
            if !self.nginx.is_empty() {
                self.write().ok();
            }
        }
    }

    fn write(&self) -> io::Result<()> {
        let vcl = varnish::Config {
            agent: Some(self.agent),
            secret: self.secret.clone(),
            has_stripes: false,
            default_ttl: None,
        };
        self.put("hitlane.vcl", &vcl.render())?;
        let texts: Vec<_> = self.nginx.iter().flat_map(|it| read_all(it)).collect();
        let fill = nginx::Fill {
            agent: self.agent,
            secret: self.secret.clone(),
            setup: nginx::Setup::find(&texts),
        };
        let config = nginx::Config {
            fill: Some(fill),
            stripe_size: None,
        };
        for block in nginx::Block::ALL {
            let text = config.render(&[block]).map_err(io::Error::other)?;
            self.put(&format!("hitlane-{}.conf", block.name()), &text)?;
        }
        Ok(())
    }

    fn put(&self, name: &str, text: &str) -> io::Result<()> {
        put(&self.folder, name, text)
    }
}

/// It lasts as long as the folder, as the cache keeps what it has loaded.
pub(crate) fn secret(folder: &Path) -> io::Result<String> {
    let new = |_| format!("{:032x}", rand::random::<u128>());
    let secret = fs::read_to_string(folder.join("secret")).unwrap_or_else(new);
    put(folder, "secret", &secret).map(|()| secret)
}

/// Where the cache reaches an agent that listens here.
pub(crate) fn for_cache(mut agent: SocketAddr) -> SocketAddr {
    if agent.ip().is_unspecified() {
        agent.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    agent
}

/// The kubelet keeps a ConfigMap's files in hidden folders, and links to the current ones.
fn read_all(path: &Path) -> impl Iterator<Item = String> {
    let is_shown = |it: &walkdir::DirEntry| {
        it.depth() == 0 || !it.file_name().as_encoded_bytes().starts_with(b".")
    };
    let found = WalkDir::new(path)
        .follow_links(true)
        .into_iter()
        .filter_entry(is_shown);
    let small = (found.flatten().take(MAX_FILES)).filter(|it| {
        it.metadata()
            .is_ok_and(|it| it.is_file() && it.len() <= MAX_FILE_BYTES)
    });
    small.filter_map(|it| Some(String::from_utf8_lossy(&fs::read(it.path()).ok()?).into_owned()))
}
