//! The settings of stripes.

use serde::{Deserialize, Serialize};

/// Large objects are routed in pieces. See [`crate::stripe`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Stripes {
    /// The bytes in a stripe.
    pub size: u64,
    /// Prefixes of the paths that have stripes. With none, all do.
    pub paths: Vec<String>,
    /// The most bytes that one download asks for before its client wants them.
    pub read_ahead: u64,
}

impl Default for Stripes {
    fn default() -> Self {
        Self {
            size: 8 << 20,
            paths: Vec::new(),
            read_ahead: 128 << 20,
        }
    }
}

impl Stripes {
    /// The limits of [`Self::size`].
    pub const SIZES: std::ops::RangeInclusive<u64> = 4 << 10..=1 << 30;

    /// Whether the object at this target has stripes.
    pub fn covers(&self, target: &str) -> bool {
        self.paths.is_empty() || self.paths.iter().any(|it| target.starts_with(it))
    }
}
