//! Tests of the resources. Those of the CEL rules need an API server, and are in e2e/.
#![allow(clippy::unwrap_used, clippy::panic, reason = "helpers of tests")]

mod conversion;
mod generated;
