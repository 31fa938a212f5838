//! A pool with default settings over real caches, with any number of sidecars.

use anyhow::Result;

use crate::cache;
use crate::hitlane::{Local, Sidecar, server};
use crate::sandbox::Process;
use crate::site::Site;

/// Where a member listens.
pub fn address(member: usize) -> String {
    format!("127.0.0.{}:8080", 11 + member)
}

/// Starts the member of this name at this address.
pub type Start = fn(&str, &str) -> Result<Process>;

pub const NGINX: Start = cache::member;

pub struct Pool {
    pub site: Site,
    pub sidecars: Vec<Sidecar>,
    _local: Local,
    _members: Vec<Process>,
}

impl Pool {
    /// Members named `m0`, `m1` and so on.
    pub fn start(member: Start, members: usize, sidecars: u16) -> Result<Self> {
        let site = Site::start()?;
        let mut manifests = String::from(
            "apiVersion: hitlane.dev/v1alpha1\nkind: ContentPool\nmetadata: {name: assets}\nspec: {}\n",
        );
        let mut processes = Vec::new();
        for (name, address) in (0..members).map(|n| (format!("m{n}"), address(n))) {
            processes.push(member(&name, &address)?);
            manifests += &server(&name, &address);
        }
        Ok(Self {
            site,
            _local: Local::start(&manifests)?,
            sidecars: (0..sidecars)
                .map(|n| Sidecar::start(n, "assets", ""))
                .collect::<Result<_>>()?,
            _members: processes,
        })
    }

    /// Where the first sidecar listens.
    pub fn front(&self) -> &str {
        &self.sidecars[0].address
    }

    /// The sum of a metric over the sidecars.
    pub fn metric(&self, name: &str, label: &str) -> Result<u64> {
        self.sidecars
            .iter()
            .map(|sidecar| sidecar.metric(name, label))
            .sum()
    }
}
