//! The upstreams of one table.

use std::sync::Arc;

use hitlane_routing::Table;

use crate::{Dialing, TlsError, Upstream, dial::Trust};

/// The way to each of a table's members.
pub struct Upstreams {
    /// In the order of the table's members.
    pub members: Vec<Arc<Upstream>>,
    /// The pool's origin, if it names one.
    pub origin: Option<Arc<Upstream>>,
    trust: Option<Trust>,
}

impl Upstreams {
    /// Members that have not changed keep their connections.
    pub fn new(
        table: &Table,
        old: Option<(&Self, &Table)>,
        dialing: Dialing,
    ) -> Result<Self, TlsError> {
        let settings = table.settings();
        let same_tls = old.filter(|(_, old)| old.settings().tls == settings.tls);
        let trust = match same_tls {
            Some((old, _)) => old.trust.clone(),
            None => settings
                .tls
                .as_ref()
                .map(|tls| Trust::new(tls, "tls"))
                .transpose()?,
        };
        let members = (0..).zip(table.members()).map(|(index, member)| {
            let kept = same_tls
                .and_then(|(old, old_table)| old.members.get(old_table.position(table.id(index))?));
            let kept = kept
                .filter(|kept| *kept.address() == member.address)
                .cloned();
            kept.unwrap_or_else(|| {
                Upstream::new(&member.name, &member.address, trust.clone(), dialing)
            })
        });
        let origin = match (
            &settings.origin,
            old.filter(|(_, old)| old.settings().origin == settings.origin),
        ) {
            (_, Some((old, _))) => old.origin.clone(),
            (Some(origin), None) => {
                let trust = origin
                    .tls
                    .as_ref()
                    .map(|tls| Trust::new(tls, "origin.tls"))
                    .transpose()?;
                Some(Upstream::new("origin", &origin.address, trust, dialing))
            }
            (None, None) => None,
        };
        Ok(Self {
            members: members.collect(),
            origin,
            trust,
        })
    }

    /// Closes the connections that are too old, or that their members have closed.
    pub fn sweep(&self) {
        for upstream in self.members.iter().chain(&self.origin) {
            upstream.idle.sweep();
        }
    }
}
