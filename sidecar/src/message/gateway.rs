//! What changes when the clients are other hosts and not the pod's own application.

use std::{net::IpAddr, path::PathBuf};

use hitlane_routing::response::elements;
use http::{HeaderMap, HeaderName, HeaderValue, header};
use ipnet::IpNet;

use super::secret::is_same_secret;

static FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
static FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
static FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// The settings of a gateway.
#[derive(Clone, Debug, Default)]
pub struct Gateway {
    /// The sources that may purge with no token.
    pub purge_from: Vec<IpNet>,
    /// A file with a token that lets anyone purge.
    pub purge_token_file: Option<PathBuf>,
}

impl Gateway {
    /// Adds the peer to `X-Forwarded-For`, and says what an ingress before it has not said.
    pub(crate) fn add_forwarding(headers: &mut HeaderMap, peer: IpAddr) {
        let peer = peer.to_string();
        let hops: Vec<_> = elements(headers, &FORWARDED_FOR)
            .chain([peer.as_bytes()])
            .collect();
        if let Ok(chain) = HeaderValue::from_bytes(&hops.join(b", ".as_slice())) {
            headers.insert(&FORWARDED_FOR, chain);
        }
        if let Some(host) = headers.get(header::HOST).cloned() {
            headers.entry(&FORWARDED_HOST).or_insert(host);
        }
        headers
            .entry(&FORWARDED_PROTO)
            .or_insert(HeaderValue::from_static("http"));
    }

    /// Whether a purge may pass. A right token goes no further.
    pub(crate) async fn admits_purge(&self, headers: &mut HeaderMap) -> bool {
        let has_token = self.has_token(headers).await == Some(true);
        if has_token {
            headers.remove(header::AUTHORIZATION);
        }
        has_token || self.is_from_named(headers)
    }

    async fn has_token(&self, headers: &HeaderMap) -> Option<bool> {
        let (scheme, shown) = headers
            .get(header::AUTHORIZATION)?
            .to_str()
            .ok()?
            .split_once(' ')?;
        let wanted = tokio::fs::read(self.purge_token_file.as_ref()?)
            .await
            .ok()?;
        let wanted = Some(wanted.trim_ascii()).filter(|it| !it.is_empty())?;
        Some(
            scheme.eq_ignore_ascii_case("bearer")
                && is_same_secret(wanted, shown.trim().as_bytes()),
        )
    }

    /// Whether every hop in `X-Forwarded-For`, which by now ends with the peer, may purge. Checking
    /// the peer alone would let in the whole internet through an ingress in a named network.
    fn is_from_named(&self, headers: &HeaderMap) -> bool {
        let is_named = |hop: &[u8]| {
            let address = str::from_utf8(hop)
                .ok()
                .and_then(|hop| hop.parse::<IpAddr>().ok());
            address.is_some_and(|address| {
                self.purge_from
                    .iter()
                    .any(|network| network.contains(&address.to_canonical()))
            })
        };
        headers.contains_key(&FORWARDED_FOR) && elements(headers, &FORWARDED_FOR).all(is_named)
    }
}
