//! What a proxy keeps of a table that the operator may not have confirmed.

use std::{sync::Arc, time::Instant};

use hitlane_routing::{Table, vetting::Vetting};
use hitlane_upstream::Upstreams;

use crate::fill::courier::Agents;

/// The table as the operator sent it, and what keeps the proxy from using all of it.
#[derive(Default)]
pub(super) struct Doubts {
    pub(super) table: Option<Arc<Table>>,
    pub(super) vetting: Vetting,
    /// Since when the table has been unconfirmed.
    pub(super) since: Option<Instant>,
    /// Who is left out of the table in use. `None` while a stored table has nothing to serve with.
    pub(super) left_out: Option<Vec<(usize, bool)>>,
    /// Made when they are first needed. The router's do not exist before a stored table is in use.
    pub(super) ways: Option<Arc<Ways>>,
}

pub(super) struct Ways {
    pub(super) table: Arc<Table>,
    pub(super) upstreams: Upstreams,
    pub(super) agents: Option<Agents>,
}
