//! The types of a ContentPool's conditions. Each is `True` when all is well.

/// At least one member serves keys.
pub const READY: &str = "Ready";
/// Clients are not getting errors. While they are, its reason names the likely cause.
pub const HEALTHY: &str = "Healthy";
/// The spec is valid. While it is not, the last valid one stays in force.
pub const ACCEPTED: &str = "Accepted";
/// The selector and the port match pods, no member is misconfigured, and clients get responses.
pub const RESOLVED: &str = "Resolved";
/// The members' responses say hit or miss. `Unknown` before any traffic.
pub const HIT_SIGNAL: &str = "HitSignal";
/// No handoff or transfer is under way.
pub const SETTLED: &str = "Settled";
/// Every member that is up can fill. Only a pool with `spec.fill` has it.
pub const FILL: &str = "Fill";
/// No member stores anything but the pool's stripes. Only a pool with `spec.stripes` has it.
pub const STRIPES: &str = "Stripes";
/// No member is held back for purges that it has missed.
pub const PURGED: &str = "Purged";
/// The pods of `spec.cache` and `spec.gateway` are as the spec has them, and ready.
pub const DEPLOYED: &str = "Deployed";
/// Every member of `spec.cache` runs the current version of `spec.cache.config`.
pub const CONFIGURED: &str = "Configured";

/// The reason of `Deployed` and `Configured` while they are on their way. Nothing is wrong then.
pub const PROGRESSING: &str = "Progressing";

/// What to do for a member that no agent reports on.
pub const AGENT_ADVICE: &str = "Give the caches' pods the label `hitlane.dev/inject: \"true\"` and the \
    annotation `hitlane.dev/fill: POOL`, and restart them.";

/// What to do for a member that does not store the pool's stripes.
pub const STRIPES_ADVICE: &str = "Add what `hitlane cache-config nginx --stripes SIZE` or \
    `hitlane cache-config varnish --stripes SIZE` prints, with the pool's size. Do as its comments say, and reload it.";

/// How to make caches that say nothing by default report hits.
pub const HIT_SIGNAL_ADVICE: &str = "For nginx add `add_header X-Cache $upstream_cache_status always;`. \
    For Varnish do not unset `X-Varnish`. \
    For Traffic Server set `proxy.config.http.insert_response_via_str` to 2. \
    For a header of your own set spec.signal.";
