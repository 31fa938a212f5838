//! Who a pool's members are: its selected pods, and its CacheServers that have an address.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;

use hitlane_control::{clock::since_epoch, purge::JournalStatus};
use hitlane_crds::{CacheServer, ContentPoolSpec, Port, names, pool::IpFamily};
use hitlane_routing::address::is_dns_name;
use hitlane_routing::plan::{DEFAULT_WEIGHT, MAX_WEIGHT};
use hitlane_routing::purge::{Cache, Store};
use hitlane_routing::{Address, MemberSpec, Millis, table};
use kube::ResourceExt;

use super::{listing::listing, overrides, size::MAX_MEMBERS};
use crate::pod::{PodFacts, Workload};

pub const NO_SUCH_PORT: &str = "NoSuchPort";

/// What a membership is made from.
pub struct Sources<'a> {
    /// The pods that the pool's selector matches.
    pub pods: Vec<&'a PodFacts>,
    /// The CacheServers that name the pool.
    pub servers: Vec<&'a CacheServer>,
    pub zone_of_node: &'a dyn Fn(&str) -> Option<String>,
}

/// A member, with what users are told about it.
#[derive(Clone, Debug)]
pub struct Entry {
    pub spec: MemberSpec,
    pub pod: Option<String>,
    /// The generation of the CacheServer that was read for it.
    pub generation: i64,
    /// When its pod began to terminate.
    pub deleted: Option<Millis>,
    /// Whether it is a managed cache that has no place yet: see [`super::places`].
    pub is_spare: bool,
    /// Why it is down, when that is nobody's mistake.
    pub down: Option<&'static str>,
    pub store: Store,
    /// What its owner must mend.
    pub mistake: Option<String>,
}

/// A pool's members.
#[derive(Debug, Default)]
pub struct Membership {
    /// By name.
    pub entries: BTreeMap<String, Entry>,
    /// The reason and message of a `Resolved` condition that is false.
    pub problem: Option<(&'static str, String)>,
    /// Who owes purges.
    pub holds: JournalStatus,
    /// Whether the pods take connections on the pool's port, if that is known: see [`super::port`].
    pub is_port_open: Option<bool>,
}

impl Membership {
    pub fn new(pool: &str, spec: &ContentPoolSpec, sources: &Sources<'_>, now: Millis) -> Self {
        let mut entries = BTreeMap::new();
        let pods: Vec<_> = sources
            .pods
            .iter()
            .copied()
            .filter(|pod| !pod.finished)
            .collect();
        if let Some((_, port)) = &spec.members(pool) {
            let overrides = overrides::by_member(&sources.servers);
            for (name, pod) in by_identity(&pods) {
                let server = overrides.get(name.as_str()).copied();
                let mut entry = from_pod(name.clone(), pod, server, spec, port, now);
                let node_zone = || (sources.zone_of_node)(pod.node.as_ref()?);
                entry.spec.zone = entry.spec.zone.or_else(node_zone);
                entries.insert(name, entry);
            }
        }
        for server in sources
            .servers
            .iter()
            .filter(|server| server.spec.member.is_none())
        {
            let mut entry = from_server(server);
            if entries.contains_key(&entry.spec.name) {
                entry.mistake = Some("a selected pod has the same name, and is left out".into());
            }
            entries.insert(entry.spec.name.clone(), entry);
        }
        let mut problem = selection_problem(spec, &pods).or_else(|| member_problem(&entries));
        let extra = leave_out_extra(&mut entries);
        if !extra.is_empty() {
            let extra = listing(extra, ", ");
            let message = format!("A pool has at most {MAX_MEMBERS} members. Left out: {extra}.");
            problem = Some(("TooManyMembers", message));
        }
        Self {
            entries,
            problem,
            ..Self::default()
        }
    }

    /// The members as the journal of purges needs them.
    pub fn caches(&self) -> Vec<Cache<'_>> {
        let caches = self.entries.values().map(|entry| Cache {
            spec: &entry.spec,
            store: entry.store.clone(),
        });
        caches.collect()
    }

    /// Takes the members that owe purges out of service.
    pub fn hold(&mut self, holds: JournalStatus) {
        for name in holds.state.held.keys() {
            if let Some(entry) = self.entries.get_mut(name) {
                entry.spec.ready = false;
            }
        }
        self.holds = holds;
    }

    pub fn specs(&self) -> Vec<MemberSpec> {
        self.entries
            .values()
            .map(|entry| entry.spec.clone())
            .collect()
    }
}

/// Those that answer for keys stay, so that one member too many moves none. Nor does an upgrade move any
/// in a pool that an earlier release has let grow further.
fn leave_out_extra(entries: &mut BTreeMap<String, Entry>) -> Vec<String> {
    let serving = entries.values().filter(|it| !it.spec.remembered.is_empty());
    let most = serving.count().clamp(MAX_MEMBERS, table::MAX_MEMBERS);
    if entries.len() <= most {
        return Vec::new();
    }
    let mut names: Vec<_> = entries.keys().cloned().collect();
    names.sort_by_cached_key(|name| entries[name].spec.remembered.is_empty());
    let extra = names.split_off(most);
    for name in &extra {
        entries.remove(name);
    }
    extra
}

/// One pod for each identity. A DaemonSet that surges has two on a node for a while.
fn by_identity<'a>(pods: &[&'a PodFacts]) -> HashMap<String, &'a PodFacts> {
    let rank = |pod: &PodFacts| (pod.ready, pod.deletion.is_none(), Reverse(pod.created));
    let mut chosen = HashMap::new();
    for &pod in pods {
        let name = match (&pod.workload, &pod.node) {
            (Workload::DaemonSet(_), None) => continue,
            (Workload::DaemonSet(set), Some(node)) => Some(format!("{set}-{node}")),
            _ => None,
        };
        let name = name
            .filter(|name| is_dns_name(name))
            .unwrap_or_else(|| pod.name.clone());
        let best = chosen.entry(name).or_insert(pod);
        if rank(pod) > rank(best) {
            *best = pod;
        }
    }
    chosen
}

fn blank(name: String, server: Option<&CacheServer>) -> Entry {
    let remembered = server.and_then(|server| server.status.as_ref()?.intervals.parse().ok());
    Entry {
        spec: MemberSpec {
            name,
            address: None,
            zone: server.and_then(|server| server.spec.zone.clone()),
            weight: server
                .and_then(|server| server.spec.weight)
                .unwrap_or(DEFAULT_WEIGHT),
            capacity: server.and_then(|server| server.spec.capacity),
            ready: true,
            drain: server.is_some_and(|server| server.spec.drain),
            leave_by: None,
            replaceable: false,
            remembered: remembered.unwrap_or_default(),
        },
        pod: None,
        generation: server
            .and_then(|server| server.metadata.generation)
            .unwrap_or(1),
        deleted: None,
        is_spare: false,
        down: None,
        store: Store::Unknown,
        mistake: None,
    }
}

fn from_server(server: &CacheServer) -> Entry {
    let mut entry = blank(server.name_any(), Some(server));
    match server.member() {
        Ok(member) => entry.spec.address = member.address,
        Err(error) => {
            // The last good address keeps serving.
            let last = server
                .status
                .as_ref()
                .and_then(|status| status.address.as_ref());
            entry.spec.address = last.and_then(|address| address.parse().ok());
            entry.mistake = Some(error.to_string());
        }
    }
    entry
}

fn from_pod(
    name: String,
    pod: &PodFacts,
    server: Option<&CacheServer>,
    pool: &ContentPoolSpec,
    port: &Port,
    now: Millis,
) -> Entry {
    let mut entry = blank(name, server);
    entry.pod = Some(pod.name.clone());
    entry.store = pod.store.clone();
    entry.deleted = pod.deleted_at().map(since_epoch);
    let mut mistake = |text: String| entry.mistake = Some(text);
    let spec = &mut entry.spec;
    spec.address = address(pod, port, pool.ip_family)
        .map_err(&mut mistake)
        .unwrap_or_default();
    spec.replaceable = pod.workload == Workload::Replicas;
    spec.leave_by = pod.stops_at(port).map(since_epoch);

    let annotated = pod
        .weight
        .as_deref()
        .and_then(|text| weight(text).map_err(&mut mistake).ok());
    let memory = pod
        .memory_limit(port)
        .filter(|_| pool.weights.from_memory_limit);
    let mebibytes = memory.map(|bytes| (bytes >> 20).clamp(1, MAX_WEIGHT.into()) as u32);
    let given = server.and_then(|server| server.spec.weight);
    spec.weight = given.or(annotated).or(mebibytes).unwrap_or(DEFAULT_WEIGHT);

    match &pod.zone {
        Some(zone) if zone.len() > 63 => {
            mistake(format!(
                "annotation {} is over 63 bytes",
                names::ZONE_ANNOTATION
            ));
        }
        zone => spec.zone = spec.zone.take().or(zone.clone()),
    }
    entry.down = if spec.leave_by.is_some_and(|at| at <= now) {
        Some("the pod is stopping")
    } else if !pod.ready {
        Some("the pod is not ready")
    } else {
        None
    };
    spec.ready = entry.down.is_none();
    entry
}

fn weight(text: &str) -> Result<u32, String> {
    let weight = text
        .trim()
        .parse()
        .ok()
        .filter(|weight| *weight <= MAX_WEIGHT);
    weight.ok_or_else(|| {
        let annotation = names::WEIGHT_ANNOTATION;
        let text: String = text.chars().take(32).collect();
        format!("annotation {annotation}: {text:?} is not a whole number from 0 to {MAX_WEIGHT}")
    })
}

/// One address for a pod, however many it has. `None` until it has any.
fn address(
    pod: &PodFacts,
    port: &Port,
    family: Option<IpFamily>,
) -> Result<Option<Address>, String> {
    let number = pod
        .port(port)
        .ok_or_else(|| format!("the pod has no port named {port}"))?;
    if pod.ips.is_empty() {
        return Ok(None);
    }
    let mut ips = pod.ips.iter();
    let ip = ips.find(|ip| family.is_none_or(|family| ip.is_ipv6() == (family == IpFamily::IPv6)));
    let ip = ip.ok_or("the pod has no address of the family in spec.ipFamily")?;
    let address = Address::try_from(SocketAddr::new(*ip, number));
    address.map(Some).map_err(|error| error.to_string())
}

fn selection_problem(spec: &ContentPoolSpec, pods: &[&PodFacts]) -> Option<(&'static str, String)> {
    let (selector, port) = spec.selector.as_ref().zip(spec.port.as_ref())?;
    if pods.is_empty() {
        let message = format!("No pod in this namespace matches spec.selector ({selector}).");
        return Some(("NoPodMatches", message));
    }
    if pods.iter().any(|pod| pod.declared(port).is_some()) {
        return None;
    }
    let ports = pods
        .iter()
        .flat_map(|pod| &pod.containers)
        .flat_map(|container| &container.ports);
    let ports: std::collections::BTreeSet<_> = ports
        .map(|(name, number)| match name {
            Some(name) => format!("{name} ({number})"),
            None => number.to_string(),
        })
        .collect();
    let have = match port {
        // Pods that declare nothing give no reason to doubt a number.
        Port::Number(_) if ports.is_empty() => return None,
        _ if ports.is_empty() => "They declare no port: give its number".into(),
        _ => format!("They have {}", listing(ports, ", ")),
    };
    Some((
        NO_SUCH_PORT,
        format!("No selected pod has spec.port {port}. {have}."),
    ))
}

fn member_problem(entries: &BTreeMap<String, Entry>) -> Option<(&'static str, String)> {
    let mistakes = entries
        .iter()
        .filter_map(|(name, entry)| Some(format!("{name}: {}", entry.mistake.as_ref()?)));
    let message = listing(mistakes, "; ");
    (!message.is_empty()).then_some(("InvalidMember", message))
}
