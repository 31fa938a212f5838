//! The operator's certificates.
//!
//! The leader keeps the authorities in a Secret and hands their bundle to those who must trust
//! it. Each replica signs itself a short-lived server certificate, whose key never leaves memory.

mod authority;
mod credentials;
mod renewer;

pub use credentials::{Certificates, Credentials};
pub use renewer::Renewer;
