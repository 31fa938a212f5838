//! Hitlane's proxy. It holds no Kubernetes permissions, and connects only to its pools' members
//! and declared origins.
//!
//! A request moves down this list. Members are spoken to through [`hitlane_upstream`].
//!
//! | Folder | Job |
//! |---|---|
//! | `agent` | Runs beside a cache: fills it, hands its objects over, and drops old versions |
//! | `downstream` | Clients' connections: limits, timeouts, draining |
//! | `handlers` | A request's phases, tunnels, and Envoy's picker |
//! | `purge` | Sends a purge to every member, and tells the client what came of it |
//! | `stripes` | Reads a large object in stripes, and joins them |
//! | `exchange` | Carries out routing's decisions for one request, and relays the body |
//! | `pool` | The table, the router behind its lock, health checks and metrics |
//! | `fill` | Hints, and notes to members' agents |
//! | `state` | What lasts over a restart |
//! | `io` | Sockets, and all that leans on how hyper works inside |
//! | `message` | Heads, and the proxy's own errors |
//!
//! Start at `handlers/request.rs`. One task carries a request from the client's socket to the
//! member's and back. A member's connection has no task of its own: whoever has borrowed it drives it.

pub mod admin;
mod agent;
pub mod args;
pub mod commands;
mod downstream;
mod exchange;
mod export;
pub mod ext_proc;
mod fill;
mod follow;
mod handlers;
mod io;
mod message;
mod pool;
mod proxy;
mod purge;
pub mod relay;
pub mod run;
pub mod signals;
mod state;
mod stripes;

pub use agent::{Agent, AgentOptions, PoolAgent, Reloader};
pub use follow::{Follower, Subscriber};
pub use message::gateway::Gateway;
pub use pool::options::Options;
pub use proxy::Proxy;
pub use state::table::Fallback;
