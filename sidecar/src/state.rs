//! What a sidecar keeps in `--state-dir`, to carry on after a restart with no operator.
//!
//! | File | Holds |
//! |---|---|
//! | `NAMESPACE_POOL.table` | The last table, the zone, and an agent's secret |
//! | `NAMESPACE_POOL.looks` | When that was confirmed, and what has been seen of its members since |
//! | `NAMESPACE_POOL.purges` | The purges that the operator does not have, one a line |
//!
//! An agent's files have `.agent` after the pool's name. Nothing that is wrong with a file stops the process.

pub(crate) mod files;
pub(crate) mod purges;
pub(crate) mod table;
