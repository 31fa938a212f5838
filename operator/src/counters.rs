//! The operator's counters, which [`crate::metrics`] exports.

use prometheus_client::metrics::{counter::Counter, family::Family};

use crate::inject::Admission;

type Counts = Family<[(&'static str, &'static str); 1], Counter>;

/// What this replica has done since it started.
pub struct Counters {
    pub admissions: Counts,
    pub reports: Counts,
    pub writes: Family<[(&'static str, &'static str); 2], Counter>,
    pub watch_failures: Family<[(&'static str, String); 1], Counter>,
}

impl Default for Counters {
    /// Every series starts at zero, or `increase` would miss the first event.
    fn default() -> Self {
        let counters = Self {
            admissions: Family::default(),
            reports: Family::default(),
            writes: Family::default(),
            watch_failures: Family::default(),
        };
        for result in ["injected", "skipped", "refused"] {
            counters
                .admissions
                .get_or_create_owned(&[("result", result)]);
        }
        for result in ["accepted", "ignored"] {
            counters.reports.get_or_create_owned(&[("result", result)]);
        }
        for kind in ["ContentPool", "CacheServer"] {
            for result in ["ok", "stale", "error"] {
                counters
                    .writes
                    .get_or_create_owned(&[("kind", kind), ("result", result)]);
            }
        }
        counters
    }
}

impl Counters {
    pub fn admission(&self, outcome: Admission) {
        let result = match outcome {
            Admission::Injected => "injected",
            Admission::Skipped => "skipped",
            Admission::Refused => "refused",
        };
        self.admissions.get_or_create(&[("result", result)]).inc();
    }

    pub fn report(&self, accepted: bool) {
        let result = if accepted { "accepted" } else { "ignored" };
        self.reports.get_or_create(&[("result", result)]).inc();
    }

    /// The count for one kind of object, which is exported from now on.
    pub fn watch_failures(&self, kind: &str) -> Counter {
        self.watch_failures
            .get_or_create_owned(&[("kind", kind.into())])
    }

    pub fn write<T>(&self, kind: &'static str, written: &kube::Result<T>) {
        let result = match written {
            Ok(_) => "ok",
            Err(error) if crate::api::is_stale(error) => "stale",
            Err(_) => "error",
        };
        self.writes
            .get_or_create(&[("kind", kind), ("result", result)])
            .inc();
    }
}
