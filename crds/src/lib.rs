//! The `ContentPool` and `CacheServer` resources of `hitlane.dev/v1alpha1`.
//!
//! A mistake is caught twice. The schema and its CEL rules let `kubectl apply` name it. [`parse`]
//! and the conversions to routing's types name it where there is no API server, and catch what CEL
//! cannot express.
//!
//! Doc comments on the resources' fields become `kubectl explain` and docs/reference/resources.md. After
//! changing one, run `HITLANE_REGENERATE=1 cargo test --workspace`.

#![allow(
    clippy::duplicated_attributes,
    reason = "printer columns share their types"
)]

/// An enum with a schema, that converts to and from routing's enum of the same variants.
macro_rules! mirror_enum {
    ($(#[$doc:meta])* $name:ident <=> $theirs:ty { $($(#[$attr:meta])* $variant:ident),+ $(,)? }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
        #[derive(serde::Serialize, serde::Deserialize, schemars::JsonSchema)]
        #[allow(missing_docs, reason = "the field that holds it explains the variants")]
        pub enum $name { $($(#[$attr])* $variant),+ }

        impl From<$name> for $theirs {
            fn from(value: $name) -> Self {
                match value { $($name::$variant => Self::$variant),+ }
            }
        }

        impl From<$theirs> for $name {
            fn from(value: $theirs) -> Self {
                match value { $(<$theirs>::$variant => Self::$variant),+ }
            }
        }
    };
}

pub mod conditions;
mod error;
mod manifest;
pub mod names;
mod phase;
pub mod pool;
mod pool_ports;
mod server;
pub mod sizing;
mod span;
mod status;
mod table;

pub use error::FieldError;
pub use manifest::{definitions, parse};
pub use phase::{Phase, Tuned};
pub use pool::{ContentPool, ContentPoolSpec, Port};
pub use pool_ports::{PoolPort, parse_pools};
pub use server::{CacheServer, CacheServerSpec};
pub use span::Span;
pub use status::{CacheServerStatus, ContentPoolStatus, CrossZone, Figures};
pub use table::stored::{StoredMember, StoredTable};
