//! The way to a member's agent, for sidecars, other agents and the operator.
//!
//! Every call is a `POST /agent/OPERATION/NAMESPACE/POOL/MEMBER`, with a token that is good for that member
//! alone. If the pool's members speak TLS, so do its agents.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use hitlane_routing::fill::gate::PEER_WAIT;
use hitlane_routing::settings::{Fill, Settings, Tls};
use hitlane_routing::{Address, Millis, PoolName, vetting::News};
use http::StatusCode;
use ring::hmac;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::time::timeout;

use crate::{Failure, Outgoing, PooledConnection, Reach, ResponseHead, Upstream};

/// An agent listens on this port of its member's host. nginx's configuration takes the next one too.
pub const AGENT_PORT: u16 = 15077;

/// The largest call or answer, objects apart.
pub const MAX_MESSAGE: usize = 2 << 20;

/// What PKCS #8 puts before the seed of an Ed25519 key.
const ED25519: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

/// Why an agent has not answered.
#[derive(Debug, thiserror::Error)]
pub enum AgentError {
    /// It is not running, or the call broke off.
    #[error(transparent)]
    Failure(#[from] Failure),
    /// It runs, and cannot do that now.
    #[error("its agent responds with {0}")]
    Status(StatusCode),
}

/// What a caller who knows `secret` shows to a member's agent.
pub fn token(secret: &str, member: &str) -> String {
    (derive(secret, member).as_ref().iter().take(16))
        .map(|byte| format!("{byte:02x}"))
        .collect()
}

/// What shows nginx's agent that a purge comes from one of the pool's clients. No member has this name.
pub fn purge_token(fill: &Fill) -> String {
    token(&fill.key, "/purge")
}

/// What an agent says to a client that doubts its member.
#[derive(Serialize, Deserialize)]
pub struct Voucher {
    /// See [`proof`].
    pub proof: String,
    /// How long ago its cache last passed a check.
    pub checked: Option<Millis>,
    /// Set if its table is newer than the client's.
    pub news: Option<News>,
}

/// One variant of a URL in a member's cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holding {
    /// When it came from the origin, by the member's clock.
    pub fetched: Millis,
    /// How long ago that is.
    pub age: Millis,
    /// For how much longer it is fresh. It is negative once that has ended.
    pub ttl: i64,
}

/// What only the pool's own can make of a caller's `nonce`.
pub fn proof(fill: &Fill, member: &str, nonce: u64) -> String {
    token(&fill.key, &format!("/vouch/{member}/{nonce}"))
}

fn derive(secret: &str, purpose: &str) -> hmac::Tag {
    let key = hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes());
    hmac::sign(&key, purpose.as_bytes())
}

/// What a pool's agents show in a handshake.
pub struct Identity {
    /// The name in the certificate.
    pub name: String,
    /// It is its own authority.
    pub certificate: rcgen::Certificate,
    /// In PKCS #8.
    pub key: Vec<u8>,
}

/// All who know the pool's key come to the same.
pub fn identity(fill: &Fill) -> Option<Identity> {
    let key = [ED25519, derive(&fill.key, "/tls").as_ref()].concat();
    let pair = rcgen::KeyPair::from_pkcs8_der_and_sign_algo(&key[..].into(), &rcgen::PKCS_ED25519);
    let name = format!("{}.hitlane.invalid", token(&fill.key, "/name"));
    let certificate = rcgen::CertificateParams::new([name.clone()]).ok()?;
    Some(Identity {
        certificate: certificate.self_signed(&pair.ok()?).ok()?,
        name,
        key,
    })
}

/// Makes the way to each agent of one pool.
#[derive(Clone, PartialEq)]
pub struct AgentDialer {
    pool: PoolName,
    secret: String,
    shared: Option<Address>,
    tls: Option<Tls>,
    reach: Reach,
}

impl AgentDialer {
    /// `None` if the pool has no fill, or if `secret` is not known.
    pub fn new(pool: &PoolName, settings: &Settings, secret: &str, reach: Reach) -> Option<Self> {
        let fill = settings.fill.as_ref().filter(|_| !secret.is_empty())?;
        let tls = match settings.tls {
            Some(_) => Some(identity(fill).map(|it| Tls {
                ca_pem: Some(it.certificate.pem()),
                server_name: Some(it.name),
            })?),
            None => None,
        };
        Some(Self {
            pool: pool.clone(),
            secret: secret.into(),
            shared: fill.agent.clone(),
            tls,
            reach,
        })
    }

    /// For the member of this name and address.
    pub fn to(&self, member: &str, address: &Address) -> Option<AgentClient> {
        let address = (self.shared.clone()).unwrap_or_else(|| address.with_port(AGENT_PORT));
        let (pool, token) = (&self.pool, token(&self.secret, member));
        Some(AgentClient {
            upstream: Upstream::at(&address, self.tls.as_ref(), self.reach).ok()?,
            rest: format!("{pool}/{member} HTTP/1.1\r\nHost: agent\r\nAuthorization: {token}\r\n"),
        })
    }
}

/// One member's agent.
pub struct AgentClient {
    /// Its connections.
    pub upstream: Arc<Upstream>,
    /// What follows the operation in a call's head.
    rest: String,
}

impl AgentClient {
    /// A call. Each can be made twice.
    pub fn request(&self, operation: &str, message: &impl Serialize) -> Outgoing {
        let body = serde_json::to_vec(message).unwrap_or_default();
        let (rest, length) = (&self.rest, body.len());
        let head = format!("POST /agent/{operation}/{rest}Content-Length: {length}\r\n\r\n");
        Outgoing::whole([head.as_bytes(), &body].concat())
    }

    /// Makes a call, and gives the start of its response.
    pub async fn send(
        &self,
        request: &Outgoing,
    ) -> Result<(ResponseHead, PooledConnection), Failure> {
        self.upstream.send(request, drop, true, PEER_WAIT).await
    }

    /// Makes a call whose answer is a message, and comes within `limit`.
    pub async fn call<T: DeserializeOwned>(
        &self,
        operation: &str,
        message: &impl Serialize,
        limit: Duration,
    ) -> Result<T, AgentError> {
        let request = self.request(operation, message);
        let call = async {
            let (head, mut rest) = self.send(&request).await?;
            let mut body = Vec::new();
            while body.len() <= MAX_MESSAGE
                && let Some(frame) = poll_fn(|cx| rest.connection.poll_frame(cx)).await
            {
                body.extend_from_slice(
                    &frame
                        .map_err(Failure::Broken)?
                        .into_data()
                        .unwrap_or_default(),
                );
            }
            rest.drain_and_reuse();
            match head.parts.status {
                StatusCode::OK => serde_json::from_slice(&body)
                    .map_err(|error| Failure::Malformed(error.to_string()).into()),
                status => Err(AgentError::Status(status)),
            }
        };
        (timeout(limit, call).await).map_err(|_| Failure::Timeout(limit))?
    }
}
