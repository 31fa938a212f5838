//! A pool with fill, beside one plain cache that has the same configuration and gets the same requests.

use anyhow::{Result, ensure};
use hitlane_e2e::command::output;

use crate::cache;
use crate::pool::{AGENT, Pool, Start, address};
use crate::sandbox::{Process, edit, read};
use crate::web::{Answer, HOST, send};

/// Enough paths for every member to own some.
pub const PAGES: usize = 60;

/// Headers that say which cache responded, when, and whether it had the whole body by then.
const OF_THE_CACHE: [&str; 9] = [
    "age",
    "connection",
    "content-length",
    "date",
    "hitlane-server",
    "transfer-encoding",
    "via",
    "x-cache",
    "x-varnish",
];

/// What a cache includes of Hitlane's.
#[derive(Clone, Copy)]
pub enum Include {
    Nothing,
    /// What `hitlane cache-config` prints.
    Printed,
    /// What it prints for an nginx whose key it is not told.
    PrintedWithNoKey,
    /// What it printed at commit 4db3e14, as users have kept it.
    Released,
}

impl Include {
    fn text(self, command: &str, flags: &str, file: &str) -> Result<String> {
        match self {
            Self::Nothing => Ok(String::new()),
            Self::Printed => output(&format!("hitlane cache-config {command} {flags}")),
            Self::PrintedWithNoKey => output(&format!("hitlane cache-config {command}")),
            Self::Released => read(&format!("e2e/tests/parts/caches/4db3e14/{file}")),
        }
    }

    pub fn varnish(self, name: &str, address: &str) -> Result<Process> {
        self.varnish_with(include_str!("../caches/visitors.vcl"), name, address)
    }

    pub fn varnish_with(self, vcl: &str, name: &str, address: &str) -> Result<Process> {
        let vcl = edit(vcl, "#include", &self.text("varnish", "", "hitlane.vcl")?)?;
        cache::varnish_with(name, address, &vcl, "-p thread_pool_min=30")
    }

    pub fn nginx(self, name: &str, address: &str) -> Result<Process> {
        let mut text = edit(include_str!("../caches/visitors.conf"), "8080", address)?;
        let flags = cache::nginx_flags(name, address, &text)?;
        for part in ["http", "server", "location"] {
            let file = format!("hitlane-{part}.conf");
            let include = self.text(&format!("nginx --part {part}"), &flags, &file)?;
            text = edit(&text, &format!("#{part}"), &include)?;
        }
        cache::nginx_from(name, address, &text)
    }
}

/// A member's configuration, and the same without Hitlane's part.
#[derive(Clone, Copy)]
pub struct Caches {
    pub member: Start,
    pub plain: Start,
}

pub const VARNISH: Caches = Caches {
    member: |name, at| Include::Printed.varnish(name, at),
    plain: |name, at| Include::Nothing.varnish(name, at),
};

pub const NGINX: Caches = Caches {
    member: |name, at| Include::Printed.nginx(name, at),
    plain: |name, at| Include::Nothing.nginx(name, at),
};

pub struct Compared {
    pub pool: Pool,
    _plain: Process,
}

impl Compared {
    /// Four members run, and the first two are in the pool. Keys move at once, with fill or without.
    pub fn start(caches: Caches, more_spec: &str) -> Result<Self> {
        let spec = format!("{{fill: {{}}, handoff: {{duration: 0s}}, {more_spec}}}");
        let mut pool = Pool::new(&spec, AGENT)?.with(caches.member, 2, 1)?;
        (2..4).try_for_each(|n| pool.run(n, caches.member))?;
        Self::beside(pool, caches)
    }

    pub fn beside(pool: Pool, caches: Caches) -> Result<Self> {
        let plain = (caches.plain)("plain", &address(9))?;
        Ok(Self {
            pool,
            _plain: plain,
        })
    }

    pub fn scale_out(&mut self) -> Result<()> {
        self.pool.set(2..4, "")?;
        self.pool.await_serving(&[0, 1, 2, 3])?;
        self.pool.await_checks(0..4)
    }

    /// Gives the pool's response through `front`, which must be the plain cache's.
    pub fn get_from(&self, front: &str, path: &str, more: &[(&str, &str)]) -> Result<Answer> {
        let headers = [&[("host", HOST)], more].concat();
        let ours = send(front, "GET", path, &headers)?;
        let theirs = send(&address(9), "GET", path, &headers)?;
        ensure!(
            essence(&ours) == essence(&theirs),
            "{path} {more:?}: {ours:?}\nbut one cache gives {theirs:?}"
        );
        Ok(ours)
    }

    /// Reads every page in a folder.
    pub fn read_all(&self, folder: &str, more: &[(&str, &str)]) -> Result<()> {
        pages(folder).try_for_each(|path| self.get_from(self.pool.front(), &path, more).map(drop))
    }
}

pub fn pages(folder: &str) -> impl Iterator<Item = String> {
    (0..PAGES).map(move |n| format!("/{folder}/{n}"))
}

fn essence(response: &Answer) -> (u16, Vec<String>, &str) {
    let headers = response.headers.iter();
    let kept = headers.filter(|(name, _)| !OF_THE_CACHE.contains(&name.as_str()));
    let mut lines: Vec<_> = kept.map(|line| format!("{line:?}")).collect();
    lines.sort();
    (response.status.as_u16(), lines, &response.body)
}
