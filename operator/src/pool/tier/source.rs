//! What a tier is made from.

use hitlane_crds::{ContentPool, ContentPoolSpec};
use hitlane_routing::Settings;
use kube::ResourceExt;

use crate::config::Config;

pub struct Tier<'a> {
    pub pool: &'a ContentPool,
    /// The spec in force, and its settings.
    pub spec: &'a ContentPoolSpec,
    pub settings: &'a Settings,
    pub config: &'a Config,
    /// What the pods trust the operator by.
    pub bundle: &'a str,
}

impl Tier<'_> {
    /// The name of the pool's object for this purpose.
    pub fn name(&self, purpose: &str) -> String {
        format!("{}-{purpose}", self.pool.name_any())
    }
}
