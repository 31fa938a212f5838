//! The messages between a test and `hitlane-testbed`, the program in its origin and client pods.

use std::{collections::BTreeMap, iter::Sum};

use derive_setters::Setters;
use serde::{Deserialize, Serialize};

/// The port that the program listens on.
pub const PORT: u16 = 8080;
/// Where a pod's first pool is.
pub const SIDECAR: &str = "http://127.0.0.1:15080";
/// The `Host` of requests that set no other, so that a key is the same by every route.
pub const HOST: &str = "test.example";
/// The size of the origin's objects.
pub const OBJECT_BYTES: usize = 8192;
/// How many failures a [`Summary`] describes.
pub const FAILURES_KEPT: usize = 10;

/// One request.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Fetch {
    /// Its method.
    pub method: String,
    /// The scheme and authority to connect to.
    pub via: String,
    /// Its path and query.
    pub path: String,
    /// Its headers.
    pub headers: Vec<(String, String)>,
}

impl Fetch {
    /// A request through the pod's sidecar.
    pub fn new(method: &str, path: &str) -> Self {
        Self {
            method: method.into(),
            via: SIDECAR.into(),
            path: path.into(),
            headers: Vec::new(),
        }
    }

    /// A GET through the pod's sidecar.
    pub fn get(path: &str) -> Self {
        Self::new("GET", path)
    }

    /// A GET of one of the origin's cacheable objects.
    pub fn object(number: u64) -> Self {
        Self::get(&format!("/objects/{number}"))
    }

    /// Connects elsewhere, such as `http://varnish`.
    pub fn via(self, via: &str) -> Self {
        Self {
            via: via.into(),
            ..self
        }
    }

    /// Adds a header.
    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }
}

/// What came of a [`Fetch`].
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Answer {
    /// The status, or 0 if no whole answer came.
    pub status: u16,
    /// The headers by lower-case name, with repeated ones joined by commas.
    pub headers: BTreeMap<String, String>,
    /// The body without the origin's padding, or the error.
    pub body: String,
}

impl Answer {
    /// The member that answered.
    pub fn server(&self) -> Option<&str> {
        self.headers.get("hitlane-server").map(String::as_str)
    }

    /// Whether Varnish or nginx called it a hit. This is on purpose not Hitlane's own cache status.
    pub fn hit(&self) -> bool {
        self.headers
            .get("x-varnish")
            .is_some_and(|ids| ids.contains(' '))
            || self
                .headers
                .get("x-cache")
                .is_some_and(|status| status == "HIT")
    }
}

/// A steady stream of GETs of the origin's objects. Anything but the right object is a failure.
#[derive(Debug, Clone, Serialize, Deserialize, Setters)]
pub struct Load {
    /// The scheme and authority to connect to.
    pub via: String,
    /// How many objects there are.
    pub objects: u32,
    /// The Zipf exponent of their popularity: 0 is uniform.
    pub skew: f64,
    /// Requests a second, from each client.
    pub rate: u32,
    /// Seeds the choice of objects.
    pub seed: u64,
}

impl Default for Load {
    fn default() -> Self {
        Self {
            via: SIDECAR.into(),
            objects: 300,
            skew: 0.0,
            rate: 25,
            seed: 1,
        }
    }
}

/// What a [`Load`] has done.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Summary {
    /// Requests that have ended, well or not.
    pub requests: u64,
    /// Those that failed.
    pub failed: u64,
    /// The first few failures.
    pub failures: Vec<String>,
    /// How many each member answered.
    pub servers: BTreeMap<String, u64>,
}

impl Sum for Summary {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |mut sum, part| {
            sum.requests += part.requests;
            sum.failed += part.failed;
            sum.failures.extend(part.failures);

            for (server, count) in part.servers {
                *sum.servers.entry(server).or_default() += count;
            }
            sum
        })
    }
}
