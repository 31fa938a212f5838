//! Names and addresses that come from users, checked once at the edge.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

const FORM: &str = "is not HOST:PORT, such as 10.0.0.7:80, [fd00::7]:80 or cache.example.com:80";

/// Why text is not an acceptable [`Address`] or [`PoolName`].
#[derive(Debug, thiserror::Error, PartialEq, Eq)]
#[error("{text:?} {problem}")]
pub struct AddressError {
    text: String,
    problem: &'static str,
}

fn refuse(text: &str, problem: &'static str) -> AddressError {
    AddressError {
        text: text.chars().take(300).collect(),
        problem,
    }
}

/// Whether `text` is a lower-case DNS name, as Kubernetes requires of most objects' names.
pub fn is_dns_name(text: &str) -> bool {
    let is_label = |label: &str| {
        let allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
        !label.is_empty()
            && label.bytes().all(allowed)
            && !label.starts_with('-')
            && !label.ends_with('-')
    };
    text.len() <= 253 && text.split('.').all(is_label)
}

/// Why no member may have this address, if so. Apply it also to what a member's name resolves to.
///
/// Clouds serve their nodes' credentials on link-local addresses, and AWS on one IPv6 address too.
pub fn forbidden(ip: IpAddr) -> Option<&'static str> {
    const AWS_METADATA: Ipv6Addr = Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x254);
    const LINK_LOCAL: &str = "is a link-local address, which no member may have";
    match ip.to_canonical() {
        IpAddr::V4(ip) if ip.is_link_local() => Some(LINK_LOCAL),
        IpAddr::V6(ip) if ip.is_unicast_link_local() => Some(LINK_LOCAL),
        IpAddr::V6(AWS_METADATA) => Some("is a cloud metadata address, which no member may have"),
        IpAddr::V4(ip) if ip.is_broadcast() => Some("is not the address of one host"),
        ip if ip.is_unspecified() || ip.is_multicast() => Some("is not the address of one host"),
        _ => None,
    }
}

/// Where a member or an origin listens: `10.0.0.7:80`, `[fd00::7]:80` or `cache.example.com:80`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Address {
    host: String,
    port: u16,
}

impl Address {
    /// The IP address, without brackets, or the DNS name.
    pub fn host(&self) -> &str {
        &self.host
    }

    /// The TCP port.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Another port of the same host.
    pub fn with_port(&self, port: u16) -> Self {
        Self {
            host: self.host.clone(),
            port,
        }
    }

    /// The IP address, unless the host is a DNS name.
    pub fn ip(&self) -> Option<IpAddr> {
        self.host.parse().ok()
    }
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let (host, port) = text.rsplit_once(':').ok_or_else(|| refuse(text, FORM))?;
        let port = port
            .parse()
            .ok()
            .filter(|&port| port != 0)
            .ok_or_else(|| refuse(text, FORM))?;
        if let Ok(socket) = text.parse::<SocketAddr>() {
            return Self::try_from(socket).map_err(|error| refuse(text, error.problem));
        }
        let host = host.to_ascii_lowercase();
        let name = host.strip_suffix('.').unwrap_or(&host);
        // Resolvers read a name that ends in a number, such as 0xa9fea9fe, as an IP address.
        let last = name.rsplit('.').next().unwrap_or_default();
        let numeric = last.starts_with("0x") || last.bytes().all(|byte| byte.is_ascii_digit());
        if is_dns_name(name) && !numeric {
            Ok(Self { host, port })
        } else {
            Err(refuse(text, FORM))
        }
    }
}

impl TryFrom<SocketAddr> for Address {
    type Error = AddressError;

    fn try_from(socket: SocketAddr) -> Result<Self, AddressError> {
        match forbidden(socket.ip()).or((socket.port() == 0).then_some(FORM)) {
            Some(problem) => Err(refuse(&socket.to_string(), problem)),
            None => Ok(Self {
                host: socket.ip().to_string(),
                port: socket.port(),
            }),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') {
            write!(f, "[{host}]:{port}")
        } else {
            write!(f, "{host}:{port}")
        }
    }
}

impl TryFrom<String> for Address {
    type Error = AddressError;

    fn try_from(text: String) -> Result<Self, AddressError> {
        text.parse()
    }
}

impl From<Address> for String {
    fn from(address: Address) -> Self {
        address.to_string()
    }
}

/// A pool's full name, written `NAMESPACE/NAME`. A bare `NAME` is in `default`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PoolName {
    /// The pool's namespace.
    pub namespace: String,
    /// Its name there.
    pub name: String,
}

impl FromStr for PoolName {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let (namespace, name) = text.split_once('/').unwrap_or(("default", text));
        if is_dns_name(namespace) && is_dns_name(name) {
            Ok(Self {
                namespace: namespace.into(),
                name: name.into(),
            })
        } else {
            Err(refuse(
                text,
                "is not NAMESPACE/NAME in lower-case letters, digits, '-' and '.'",
            ))
        }
    }
}

impl fmt::Display for PoolName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.namespace, self.name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_addresses_and_names() {
        for text in [
            "10.0.0.7:80",
            "[fd00::7]:8080",
            "cache.example.com:443",
            "localhost:1",
        ] {
            assert_eq!(text.parse::<Address>().unwrap().to_string(), text);
        }
        assert_eq!(
            "Cache.Example:80".parse::<Address>().unwrap().host(),
            "cache.example"
        );
    }

    #[test]
    fn refuses_link_local_addresses_in_every_spelling() {
        for text in [
            "169.254.1.1:80",
            "[fe80::1]:80",
            "[::ffff:169.254.1.1]:80",
            "[fe80::1%2]:80",
        ] {
            let error = text.parse::<Address>().unwrap_err().to_string();
            assert!(error.contains("link-local"), "{error}");
        }
        for text in [
            "0xa9fe0101:80",
            "2851995905:80",
            "169.254.257:80",
            "0251.0376.1.1:80",
        ] {
            assert!(text.parse::<Address>().is_err(), "{text}");
        }
    }

    #[test]
    fn refuses_what_is_not_one_host_and_port() {
        for text in [
            "",
            "cache",
            "cache:0",
            "cache:65536",
            "http://cache:80",
            "fd00::7:80",
            "0.0.0.0:80",
            "a b:80",
        ] {
            assert!(text.parse::<Address>().is_err(), "{text}");
        }
        assert!(Address::try_from(SocketAddr::from(([10, 0, 0, 7], 0))).is_err());
    }
}
