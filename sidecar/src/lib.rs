//! Hitlane's proxy. It holds no Kubernetes permissions, and connects only to its pools' members
//! and declared origins.
//!
//! A request moves down this list, and imports point only down it.
//!
//! | Folder | Job |
//! |---|---|
//! | `fill` | The fill listener, which takes a cache's misses to other members |
//! | `downstream` | Clients' connections: limits, timeouts, draining |
//! | `handlers` | A request's phases, tunnels, and Envoy's picker |
//! | `purge` | Sends a purge to every member, and tells the client what came of it |
//! | `stripes` | Reads a large object in stripes, and joins them |
//! | `exchange` | Carries out routing's decisions for one request, and relays the body |
//! | `pool` | The table, the router behind its lock, health checks and metrics |
//! | `upstream` | The way to each member: dialling, sending, pings and probes |
//! | `io` | Sockets, and all that leans on how hyper works inside |
//! | `message` | Heads, and the proxy's own errors |
//!
//! Start at `handlers/request.rs`. One task carries a request from the client's socket to the
//! member's and back. A member's connection has no task of its own: whoever has borrowed it drives it.

pub mod admin;
pub mod args;
mod downstream;
mod exchange;
pub mod ext_proc;
mod fill;
mod follow;
mod handlers;
mod io;
mod message;
mod pool;
mod proxy;
mod purge;
pub mod run;
pub mod signals;
mod stripes;
mod upstream;

pub use fill::listener::FillListener;
pub use follow::Follower;
pub use message::gateway::Gateway;
pub use pool::options::Options;
pub use proxy::Proxy;
pub use upstream::dial::TlsError;
