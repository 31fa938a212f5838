//! Where the operator is, and how the two sides know each other.

use std::{fmt, net::IpAddr, path::PathBuf, str::FromStr, sync::Arc};

use envoy_types::pb::envoy::config::core::v3::{Locality, Node};
use hitlane_daemon::tls;
use http::{HeaderValue, Uri, uri::Authority};
use rustls::pki_types::ServerName;
use tokio_rustls::TlsConnector;

/// What a client needs to reach the operator.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClientConfig {
    /// The operator's xDS endpoint.
    pub operator: OperatorUrl,
    /// This client's name in reports, unless its token proves one.
    pub client_id: String,
    /// This client's zone, if it knows it.
    pub zone: Option<String>,
    /// The authority that signed the operator's certificate. Required with `https`.
    pub ca: Option<Ca>,
    /// The name that the certificate must hold, when that is not the URL's host.
    pub server_name: Option<String>,
    /// A bearer token. The file is read on each connect, so the token can rotate.
    pub token_file: Option<PathBuf>,
}

/// Certificate authorities, in PEM.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ca {
    /// A file that is read on each connect, so the authorities can rotate.
    File(PathBuf),
    /// The text itself.
    Pem(String),
}

/// Why a [`ClientConfig`] cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

impl ClientConfig {
    /// A configuration with no zone, authority or token.
    pub fn new(operator: OperatorUrl, client_id: impl Into<String>) -> Self {
        Self {
            operator,
            client_id: client_id.into(),
            zone: None,
            ca: None,
            server_name: None,
            token_file: None,
        }
    }

    /// Finds the mistakes that no amount of reconnecting would cure. Files are not read: a
    /// mounted one may appear later.
    pub fn check(&self) -> Result<(), ConfigError> {
        let url = &self.operator;
        let refuse = |why: &str| Err(ConfigError(format!("{url} {why}")));
        if !crate::wire::is_client_id(&self.client_id) {
            return Err(ConfigError(crate::wire::CLIENT_ID_RULE.into()));
        }
        match (&self.ca, url.tls) {
            (None, true) => refuse("needs the authority that signed the operator's certificate"),
            (Some(Ca::Pem(pem)), true) => roots(pem.as_bytes(), "the CA text").map(drop),
            (_, false) if self.token_file.is_some() && !url.is_loopback() => {
                refuse("would carry the token in plain text: use https")
            }
            _ => Ok(()),
        }
    }

    /// How it names itself to the server.
    pub(crate) fn node(&self, cluster: String) -> Node {
        Node {
            id: self.client_id.clone(),
            cluster,
            locality: self.zone.clone().map(|zone| Locality {
                zone,
                ..Locality::default()
            }),
            user_agent_name: crate::wire::USER_AGENT.into(),
            ..Node::default()
        }
    }

    /// The `authorization` header for a new connection.
    pub(super) fn authorization(&self) -> Result<Option<HeaderValue>, ConfigError> {
        let Some(path) = &self.token_file else {
            return Ok(None);
        };
        let bad = |why: &dyn fmt::Display| {
            ConfigError(format!("cannot use the token in {}: {why}", path.display()))
        };
        let token = std::fs::read_to_string(path).map_err(|error| bad(&error))?;
        if token.trim().is_empty() {
            return Err(bad(&"the file is empty"));
        }
        let mut header = HeaderValue::try_from(format!("Bearer {}", token.trim()))
            .map_err(|_| bad(&"it is not one line of text"))?;
        header.set_sensitive(true);
        Ok(Some(header))
    }

    /// How to secure a new connection, or `None` for plain text.
    pub(super) fn tls(&self) -> Result<Option<(TlsConnector, ServerName<'static>)>, ConfigError> {
        let roots = match self.ca.as_ref().filter(|_| self.operator.tls) {
            None => return Ok(None),
            Some(Ca::Pem(pem)) => roots(pem.as_bytes(), "the CA text")?,
            Some(Ca::File(path)) => {
                let name = path.display().to_string();
                let pem = std::fs::read(path)
                    .map_err(|error| ConfigError(format!("cannot read {name}: {error}")))?;
                roots(&pem, &name)?
            }
        };
        let mut config =
            tls::client(roots, &["h2"]).map_err(|error| ConfigError(error.to_string()))?;
        config.resumption = rustls::client::Resumption::disabled();
        let name = self.server_name.as_deref().unwrap_or(self.operator.host());
        let name = ServerName::try_from(name.to_owned())
            .map_err(|_| ConfigError(format!("{name:?} is not a valid TLS server name")))?;
        Ok(Some((Arc::new(config).into(), name)))
    }
}

fn roots(pem: &[u8], source: &str) -> Result<rustls::RootCertStore, ConfigError> {
    tls::roots(pem).ok_or_else(|| ConfigError(format!("{source} holds no PEM certificate")))
}

/// An `http://` or `https://` URL with a host, perhaps a port, and nothing else.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OperatorUrl {
    tls: bool,
    authority: Authority,
}

impl OperatorUrl {
    pub(super) fn host(&self) -> &str {
        self.authority.host().trim_matches(['[', ']'])
    }

    pub(super) fn port(&self) -> u16 {
        self.authority
            .port_u16()
            .unwrap_or(if self.tls { 443 } else { 80 })
    }

    fn is_loopback(&self) -> bool {
        self.host() == "localhost" || self.host().parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    }
}

impl FromStr for OperatorUrl {
    type Err = ConfigError;

    fn from_str(text: &str) -> Result<Self, ConfigError> {
        let bad = || {
            ConfigError(format!(
                "{text:?} is not http://HOST:PORT or https://HOST:PORT"
            ))
        };
        let uri: Uri = text.parse().map_err(|_| bad())?;
        let tls = match uri.scheme_str() {
            Some("http") => false,
            Some("https") => true,
            _ => return Err(bad()),
        };
        let authority = uri.authority().ok_or_else(bad)?.clone();
        // Rebuilding the authority shows up credentials, and a port that is not a number.
        let plain = match authority.port_u16() {
            Some(port) => format!("{}:{port}", authority.host()),
            None => authority.host().to_owned(),
        };
        let bare = uri.path() == "/" && uri.query().is_none();
        if authority.host().is_empty() || authority.as_str() != plain || !bare {
            return Err(bad());
        }
        Ok(Self { tls, authority })
    }
}

impl fmt::Display for OperatorUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}://{}",
            if self.tls { "https" } else { "http" },
            self.authority
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_name_a_scheme_and_a_host_only() {
        let url: OperatorUrl = "https://[::1]:8443/".parse().unwrap();
        assert_eq!((url.host(), url.port()), ("::1", 8443));
        assert_eq!(url.to_string(), "https://[::1]:8443");
        for bad in [
            "",
            "op:80",
            "ftp://op",
            "http://op/x",
            "http://u@op",
            "http://op:99999",
        ] {
            assert!(bad.parse::<OperatorUrl>().is_err(), "{bad}");
        }
    }

    #[test]
    fn a_token_never_leaves_the_host_in_plain_text() {
        let with_token = |url: &str| ClientConfig {
            token_file: Some("token".into()),
            ..ClientConfig::new(url.parse().unwrap(), "c")
        };
        assert!(with_token("http://127.0.0.1:1").check().is_ok());
        let error = with_token("http://operator.invalid").check().unwrap_err();
        assert!(error.to_string().contains("plain text"));
    }

    #[test]
    fn https_needs_a_usable_authority() {
        let mut config = ClientConfig::new("https://localhost".parse().unwrap(), "c");
        let refusal = |config: &ClientConfig| config.check().unwrap_err().to_string();
        assert!(refusal(&config).contains("authority"));
        config.ca = Some(Ca::Pem("nonsense".into()));
        assert!(refusal(&config).contains("no PEM certificate"));
    }
}
