//! The pod annotation that lists a sidecar's pools.

use hitlane_routing::PoolName;

const FIRST_PORT: u16 = 15080;
const MAX_POOLS: usize = 32;

/// A pool, and the loopback port on which a sidecar serves it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PoolPort {
    /// The pool.
    pub pool: PoolName,
    /// Its port.
    pub port: u16,
}

/// Reads `assets` or `assets=15080,other-ns/video=15081` for a pod of `namespace`.
///
/// The n-th pool's port is 15080 + n unless it is given.
pub fn parse_pools(text: &str, namespace: &str) -> Result<Vec<PoolPort>, String> {
    let entries = text
        .split([',', '\n'])
        .map(str::trim)
        .filter(|entry| !entry.is_empty());
    let mut pools = Vec::<PoolPort>::new();
    for (entry, default_port) in entries.zip(FIRST_PORT..) {
        if pools.len() == MAX_POOLS {
            return Err(format!("a sidecar serves at most {MAX_POOLS} pools"));
        }
        let (name, port) = match entry.split_once('=') {
            None => (entry, default_port),
            Some((name, port)) => {
                // The sidecar has no capability to bind a lower one.
                let number = port.trim().parse().ok().filter(|port| *port >= 1024);
                let problem = || format!("{port:?} is not a port from 1024 to 65535");
                (name.trim(), number.ok_or_else(problem)?)
            }
        };
        let mut pool = name
            .parse::<PoolName>()
            .map_err(|error| error.to_string())?;
        if !name.contains('/') {
            pool.namespace = namespace.to_owned();
        }
        if pools.iter().any(|other| other.pool == pool) {
            return Err(format!("pool {pool} is listed twice"));
        }
        pools.push(PoolPort { pool, port });
    }
    if pools.is_empty() {
        return Err("it names no pool".into());
    }
    Ok(pools)
}
