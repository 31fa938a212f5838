//! The labels, annotations and names that users and programs agree on.

/// Pod label that asks for a sidecar when it is `"true"`.
pub const INJECT_LABEL: &str = "hitlane.dev/inject";
/// Label on an operator-made CacheServer: the name of its pool.
pub const POOL_LABEL: &str = "hitlane.dev/pool";
/// Label that makes a pod a member of a pool with `spec.cache`: the pool's name.
pub const CACHE_LABEL: &str = "hitlane.dev/cache";
/// Label on the cache pods that the operator runs: the hash of their template.
pub const REVISION_LABEL: &str = "hitlane.dev/revision";
/// Label on a gateway's pods: its name.
pub const GATEWAY_LABEL: &str = "hitlane.dev/gateway";
/// Pod annotation that lists the sidecar's pools: `assets=15080,other-ns/video=15081`.
pub const POOLS_ANNOTATION: &str = "hitlane.dev/pools";
/// Annotation that gives a cache pod an agent: the pools that it is a member of.
pub const FILL_ANNOTATION: &str = "hitlane.dev/fill";
/// The volume that an injected agent writes its cache's configuration into.
pub const CONFIG_VOLUME: &str = "hitlane-config";
/// The volume for an injected agent's index.
pub const INDEX_VOLUME: &str = "hitlane-index";
/// The volume for a sidecar's `--state-dir`.
pub const STATE_VOLUME: &str = "hitlane-state";
/// The value of [`INJECT_LABEL`] on a pod that `hitlane inject` has given its sidecar. The webhook does not see it.
pub const INJECTED_BY_HAND: &str = "manual";
/// The name of the operator's Deployment, Service, service account, Lease and webhook configuration.
pub const OPERATOR: &str = "hitlane-operator";
/// Pod annotation that overrides the zone of the pod's node, for caches and clients alike.
pub const ZONE_ANNOTATION: &str = "hitlane.dev/zone";
/// Annotation that gives a cache pod's weight.
pub const WEIGHT_ANNOTATION: &str = "hitlane.dev/weight";
/// Pod annotation with the loopback port on which the sidecar serves Envoy's ext_proc.
pub const EXT_PROC_ANNOTATION: &str = "hitlane.dev/ext-proc";
/// Pod annotation that turns the sidecar's access log on or off.
pub const ACCESS_LOG_ANNOTATION: &str = "hitlane.dev/access-log";
/// Pod annotation with the number of the sidecar's worker threads.
pub const THREADS_ANNOTATION: &str = "hitlane.dev/threads";
/// Pod annotation that names an `emptyDir` volume, in which the sidecar makes a Unix socket for each pool.
pub const SOCKET_VOLUME_ANNOTATION: &str = "hitlane.dev/socket-volume";
/// Pod annotation with the sidecar's `resources`, as JSON.
pub const RESOURCES_ANNOTATION: &str = "hitlane.dev/sidecar-resources";
/// ContentPool annotation with a copy of the table, for backups that leave status out.
pub const BACKUP_ANNOTATION: &str = "hitlane.dev/table";
/// The node label that names a zone.
pub const ZONE_LABEL: &str = "topology.kubernetes.io/zone";
/// The name of the injected container.
pub const SIDECAR_CONTAINER: &str = "hitlane-sidecar";
/// The audience of the service account tokens that the operator accepts.
pub const TOKEN_AUDIENCE: &str = "hitlane.dev";
