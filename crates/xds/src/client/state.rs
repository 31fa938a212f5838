//! What a client knows of its pool.

use std::{sync::Arc, time::Instant};

use hitlane_routing::Table;

/// What a client knows of its pool.
#[derive(Clone, Default)]
pub struct ClientState {
    /// The last good table. It is never taken away, and is the same `Arc` until it changes.
    pub table: Option<Arc<Table>>,
    /// The client's zone, if the operator knows it.
    pub zone: Option<String>,
    /// See [`crate::Grant::agent_secret`].
    pub agent_secret: Option<String>,
    /// Why the table is missing or may be out of date.
    pub problem: Option<String>,
    /// Whether the operator has last said that there is no such pool.
    pub is_missing: bool,
    /// When the operator last confirmed the table: by sending it, or by a heartbeat while there
    /// was no problem.
    pub last_heard: Option<Instant>,
    /// How many malformed tables were refused.
    pub refused: u64,
}
