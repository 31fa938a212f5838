//! A pool as an Envoy `Cluster`. Sidecars never ask for one.

use std::{collections::BTreeSet, fmt, str::FromStr};

use envoy_types::pb::envoy::config::cluster::v3::cluster::{
    ClusterDiscoveryType, CommonLbConfig, DiscoveryType, DnsLookupFamily, EdsClusterConfig,
};
use envoy_types::pb::envoy::config::cluster::v3::{
    CircuitBreakers, Cluster, LoadBalancingPolicy, circuit_breakers, load_balancing_policy,
};
use envoy_types::pb::envoy::config::core::v3 as core;
use envoy_types::pb::envoy::extensions::load_balancing_policies::override_host::v3::OverrideHost;
use envoy_types::pb::envoy::extensions::load_balancing_policies::override_host::v3::override_host::OverrideHostSource;
use envoy_types::pb::envoy::extensions::load_balancing_policies::ring_hash::v3::RingHash;
use envoy_types::pb::envoy::extensions::transport_sockets::tls::v3 as tls;
use envoy_types::pb::envoy::r#type::matcher::v3::StringMatcher;
use envoy_types::pb::envoy::r#type::matcher::v3::string_matcher::MatchPattern;
use envoy_types::pb::envoy::r#type::metadata::v3::{MetadataKey, metadata_key};
use envoy_types::pb::envoy::r#type::v3::Percent;
use envoy_types::pb::google::protobuf::{UInt32Value, UInt64Value};
use envoy_types::util::pack_any;
use hitlane_routing::{PoolName, TableSpec, address::AddressError, settings::Tls};

use super::{ENVOY_LB, table, values::to_proto_duration};

/// The header, and the key in `envoy.lb`, by which an endpoint picker names its choices.
pub const DESTINATION: &str = "x-gateway-destination-endpoint";
/// The key in `envoy.lb` under which Envoy notes the endpoint that it last tried.
pub const SERVED: &str = "x-gateway-destination-endpoint-served";

/// Envoy's default of 1,024 points leaves shares several percent off their weights.
const RING_POINTS: u64 = 1 << 16;

/// Envoy's default lets three retries run at once, too few for the loss of a busy member.
const CONCURRENT_RETRIES: u32 = 1024;

/// Where Envoy's image, like Debian, keeps the public authorities.
const PUBLIC_AUTHORITIES: &str = "/etc/ssl/certs/ca-certificates.crt";

/// How Envoy chooses a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Balancer {
    /// By its own ring hash.
    RingHash,
    /// As an endpoint picker says, and by ring hash when that says nothing.
    Picker,
}

/// A cluster's name: `NAMESPACE/POOL`, or `NAMESPACE/POOL/picker`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClusterName {
    /// The pool.
    pub pool: PoolName,
    /// How Envoy chooses among its members.
    pub balancer: Balancer,
}

impl FromStr for ClusterName {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let (pool, balancer) = match text.strip_suffix("/picker") {
            Some(pool) if pool.contains('/') => (pool, Balancer::Picker),
            _ => (text, Balancer::RingHash),
        };
        Ok(Self {
            pool: pool.parse()?,
            balancer,
        })
    }
}

impl fmt::Display for ClusterName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let suffix = if self.balancer == Balancer::Picker {
            "/picker"
        } else {
            ""
        };
        write!(f, "{}{suffix}", self.pool)
    }
}

/// The cluster for a pool. Envoy drops a cluster's connections whenever it changes, so members
/// stay out of it wherever they can.
pub fn cluster(spec: &TableSpec, balancer: Balancer) -> Cluster {
    let retries = circuit_breakers::Thresholds {
        max_retries: Some(UInt32Value {
            value: CONCURRENT_RETRIES,
        }),
        ..circuit_breakers::Thresholds::default()
    };
    let mut cluster = Cluster {
        name: ClusterName {
            pool: spec.pool.clone(),
            balancer,
        }
        .to_string(),
        connect_timeout: Some(to_proto_duration(spec.settings.timeouts.connect)),
        load_balancing_policy: Some(policy(balancer)),
        // Members that are down stay unused however many they are.
        common_lb_config: Some(CommonLbConfig {
            healthy_panic_threshold: Some(Percent { value: 0.0 }),
            // Envoy would hold a table back for up to a second, and keep using a member that has gone.
            update_merge_window: Some(Default::default()),
            ..CommonLbConfig::default()
        }),
        circuit_breakers: Some(CircuitBreakers {
            thresholds: vec![retries],
            ..CircuitBreakers::default()
        }),
        transport_socket: spec
            .settings
            .tls
            .as_ref()
            .map(|settings| transport(spec, settings)),
        ..Cluster::default()
    };
    let discovery = if spec
        .members
        .iter()
        .any(|member| member.address.ip().is_none())
    {
        // Envoy resolves names only in a cluster that lists its own members.
        let (members, _) = table::split_by_address(spec);
        cluster.load_assignment = Some(table::assignment(spec, &members, |_, _| None));
        cluster.dns_lookup_family = DnsLookupFamily::V4Preferred.into();
        DiscoveryType::StrictDns
    } else {
        let ads = core::config_source::ConfigSourceSpecifier::Ads(core::AggregatedConfigSource {});
        cluster.eds_cluster_config = Some(EdsClusterConfig {
            service_name: spec.pool.to_string(),
            eds_config: Some(core::ConfigSource {
                config_source_specifier: Some(ads),
                resource_api_version: core::ApiVersion::V3.into(),
                ..core::ConfigSource::default()
            }),
        });
        DiscoveryType::Eds
    };
    cluster.cluster_discovery_type = Some(ClusterDiscoveryType::Type(discovery.into()));
    cluster
}

fn policy(balancer: Balancer) -> LoadBalancingPolicy {
    let (name, config) = match balancer {
        Balancer::RingHash => {
            let minimum_ring_size = Some(UInt64Value { value: RING_POINTS });
            (
                "ring_hash",
                pack_any(RingHash {
                    minimum_ring_size,
                    ..RingHash::default()
                }),
            )
        }
        Balancer::Picker => {
            // Metadata only: a header could have come from the client.
            let source = OverrideHostSource {
                metadata: Some(lb_key(DESTINATION)),
                ..OverrideHostSource::default()
            };
            let config = OverrideHost {
                override_host_sources: vec![source],
                selected_host_key: Some(lb_key(SERVED)),
                fallback_policy: Some(policy(Balancer::RingHash)),
            };
            ("override_host", pack_any(config))
        }
    };
    let typed_extension_config = Some(core::TypedExtensionConfig {
        name: format!("envoy.load_balancing_policies.{name}"),
        typed_config: Some(config),
    });
    LoadBalancingPolicy {
        policies: vec![load_balancing_policy::Policy {
            typed_extension_config,
        }],
    }
}

fn lb_key(key: &str) -> MetadataKey {
    let segment = Some(metadata_key::path_segment::Segment::Key(key.into()));
    MetadataKey {
        key: ENVOY_LB.into(),
        path: vec![metadata_key::PathSegment { segment }],
    }
}

fn transport(spec: &TableSpec, settings: &Tls) -> core::TransportSocket {
    use core::data_source::Specifier;
    use tls::common_tls_context::ValidationContextType;
    use tls::subject_alt_name_matcher::SanType;

    let names: BTreeSet<&str> = match &settings.server_name {
        Some(name) => [name.as_str()].into(),
        None => spec
            .members
            .iter()
            .map(|member| member.address.host())
            .collect(),
    };
    let is_ip = |name: &str| name.parse::<std::net::IpAddr>().is_ok();
    let matchers = names.into_iter().map(|name| tls::SubjectAltNameMatcher {
        san_type: if is_ip(name) {
            SanType::IpAddress
        } else {
            SanType::Dns
        }
        .into(),
        matcher: Some(StringMatcher {
            match_pattern: Some(MatchPattern::Exact(name.trim_end_matches('.').into())),
            ..StringMatcher::default()
        }),
        ..tls::SubjectAltNameMatcher::default()
    });
    let authorities = match &settings.ca_pem {
        Some(pem) => Specifier::InlineString(pem.clone()),
        None => Specifier::Filename(PUBLIC_AUTHORITIES.into()),
    };
    let validation = tls::CertificateValidationContext {
        trusted_ca: Some(core::DataSource {
            specifier: Some(authorities),
            ..Default::default()
        }),
        match_typed_subject_alt_names: matchers.collect(),
        ..tls::CertificateValidationContext::default()
    };
    let context = pack_any(tls::UpstreamTlsContext {
        common_tls_context: Some(tls::CommonTlsContext {
            // As a client, Envoy stops at TLS 1.2 unless it is told otherwise.
            tls_params: Some(tls::TlsParameters {
                tls_maximum_protocol_version: tls::tls_parameters::TlsProtocol::TlSv13.into(),
                ..tls::TlsParameters::default()
            }),
            validation_context_type: Some(ValidationContextType::ValidationContext(validation)),
            ..tls::CommonTlsContext::default()
        }),
        sni: settings
            .server_name
            .clone()
            .filter(|name| !is_ip(name))
            .unwrap_or_default(),
        auto_host_sni: settings.server_name.is_none(),
        ..tls::UpstreamTlsContext::default()
    });
    core::TransportSocket {
        name: "envoy.transport_sockets.tls".into(),
        config_type: Some(core::transport_socket::ConfigType::TypedConfig(context)),
    }
}
