//! What a proxy must change in a request's head. All else passes untouched.

use bytes::Bytes;
use hitlane_routing::{PoolName, Request, Table, response::elements};
use hitlane_upstream::{HeaderCaseMap, encode};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri, Version, header, request::Parts};

use super::error::LocalReply;
use super::hop_by_hop::{may_tunnel, remove_from_client, upgrade_to};
use super::target::{Masked, RawTarget};

/// Names the member that answered.
pub(crate) const HITLANE_SERVER: HeaderName = HeaderName::from_static("hitlane-server");

/// RFC 8586. `Via` would do as well, but nginx stops compressing for requests that have it.
static CDN_LOOP: HeaderName = HeaderName::from_static("cdn-loop");

/// How a request's body is delimited.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Framing {
    None,
    Length(u64),
    Chunked,
}

impl Framing {
    pub(crate) fn of(body: &impl http_body::Body) -> Self {
        match body.size_hint().exact() {
            _ if body.is_end_stream() => Self::None,
            Some(length) => Self::Length(length),
            None => Self::Chunked,
        }
    }
}

/// What hyper's parse of a head has lost.
#[derive(Default)]
pub(crate) struct AsSent {
    pub(crate) masked: Option<Masked>,
    pub(crate) header_case: HeaderCaseMap,
}

/// A request's head as it goes to members.
#[derive(Clone)]
pub(crate) struct Head {
    pub(crate) method: Method,
    pub(crate) uri: Uri,
    pub(crate) headers: HeaderMap,
    header_case: HeaderCaseMap,
    /// The target, if `uri` could not hold it.
    raw: Option<RawTarget>,
    /// Whether it asks for a tunnel.
    pub(crate) is_upgrade: bool,
}

impl Head {
    /// Makes an HTTP/1.1 request in origin form of whatever the client sent. `mark`
    /// is this proxy's in `CDN-Loop`.
    pub(crate) fn new(
        parts: Parts,
        as_sent: AsSent,
        body: Framing,
        pool: &PoolName,
        mark: &HeaderValue,
    ) -> Result<Self, LocalReply> {
        let Parts {
            method,
            mut uri,
            version,
            mut headers,
            ..
        } = parts;
        if method == Method::CONNECT {
            return Err(LocalReply::Connect);
        }
        if elements(&headers, &CDN_LOOP).any(|seen| seen == mark.as_bytes()) {
            return Err(LocalReply::Loop(pool.clone()));
        }
        let hosts = headers.get_all(header::HOST).iter().count();
        if hosts > 1 || (hosts == 0 && version == Version::HTTP_11 && uri.authority().is_none()) {
            return Err(LocalReply::BadRequest(
                "a request must have exactly one Host header",
            ));
        }
        // An absolute target comes from HTTP_PROXY or HTTP/2, and its authority overrides Host.
        // HTTP/1.0 may give neither, but members need a Host.
        if uri.authority().is_some() || hosts == 0 {
            let host = uri
                .authority()
                .and_then(|authority| authority.as_str().rsplit('@').next());
            let host = HeaderValue::from_str(host.unwrap_or(&pool.name));
            headers.insert(
                header::HOST,
                host.map_err(|_| LocalReply::BadRequest("the target's host is malformed"))?,
            );
            uri = origin_form(&uri)?;
        }
        if version == Version::HTTP_2 {
            join_cookies(&mut headers);
        }
        let takes_trailers =
            elements(&headers, &header::TE).any(|coding| coding.eq_ignore_ascii_case(b"trailers"));
        let protocols = (headers.get(header::UPGRADE))
            .filter(|_| {
                version == Version::HTTP_11 && body == Framing::None && may_tunnel(&headers)
            })
            .cloned();
        remove_from_client(&mut headers);
        if takes_trailers {
            headers.insert(header::TE, HeaderValue::from_static("trailers"));
            headers.insert(header::CONNECTION, HeaderValue::from_static("te"));
        }
        if let Some(protocols) = &protocols {
            upgrade_to(&mut headers, protocols.clone());
        }
        frame(&mut headers, body);
        headers.append(&CDN_LOOP, mark.clone());
        Ok(Self {
            header_case: as_sent.header_case,
            raw: as_sent.masked.map(|masked| masked.restore(&uri)),
            is_upgrade: protocols.is_some(),
            method,
            uri,
            headers,
        })
    }

    pub(crate) fn host(&self) -> &[u8] {
        self.headers
            .get(header::HOST)
            .map_or(&[], HeaderValue::as_bytes)
    }

    pub(crate) fn target(&self) -> &str {
        match &self.raw {
            Some(raw) => &raw.text,
            None => (self.uri.path_and_query()).map_or("/", |target| target.as_str()),
        }
    }

    /// The target as it came.
    pub(crate) fn target_bytes(&self) -> &[u8] {
        (self.raw.as_ref()).map_or(self.target().as_bytes(), |raw| &raw.bytes)
    }

    /// Its bytes for an origin that has a `Host` of its own.
    pub(crate) fn encode_for(&self, host: HeaderValue) -> Bytes {
        let mut headers = self.headers.clone();
        if let Some(own) = headers.insert(header::HOST, host) {
            headers.insert("x-forwarded-host", own);
        }
        encode(
            &self.method,
            self.target_bytes(),
            &headers,
            &self.header_case,
        )
        .into()
    }

    /// The request as routing sees it.
    #[inline]
    pub(crate) fn for_routing(&self, table: &Table, has_body: bool) -> Request<'_> {
        let host = self.host();
        let target = self.target();
        let request = Request::new(
            table.key_rule(),
            &self.method,
            host,
            target,
            &self.headers,
            has_body,
        );
        if self.is_upgrade {
            request.for_upgrade()
        } else {
            request
        }
    }

    /// The headers for a probe: this request's site, and nothing of its user's.
    pub(crate) fn for_probe(&self) -> HeaderMap {
        let kept = |(name, _): &(&HeaderName, _)| *name == header::HOST || *name == CDN_LOOP;
        let agent = (
            header::USER_AGENT,
            HeaderValue::from_static("hitlane-probe"),
        );
        (self.headers.iter().filter(kept))
            .map(|(name, value)| (name.clone(), value.clone()))
            .chain([agent])
            .collect()
    }

    /// A HEAD, with this request's credentials, of the object whose target is this one's from byte `start`.
    pub(crate) fn probe_of(&self, start: usize) -> Self {
        let is_kept = |name: &str| !name.starts_with("content-") && !name.starts_with("if-");
        let kept = (self.headers.iter()).filter(|(name, _)| is_kept(name.as_str()));
        Self {
            method: Method::HEAD,
            uri: self.uri.clone(),
            headers: kept
                .map(|(name, value)| (name.clone(), value.clone()))
                .collect(),
            header_case: HeaderCaseMap::default(),
            raw: Some(RawTarget {
                bytes: self.target_bytes().get(start..).unwrap_or_default().into(),
                text: self.target().get(start..).unwrap_or_default().into(),
            }),
            is_upgrade: false,
        }
    }

    /// The head as it is sent, followed by `body`.
    pub(crate) fn encode(&self, body: &[u8]) -> Bytes {
        let mut bytes = encode(
            &self.method,
            self.target_bytes(),
            &self.headers,
            &self.header_case,
        );
        bytes.extend_from_slice(body);
        bytes.into()
    }
}

/// Makes the headers say exactly how the body will be sent, whatever the client's said.
pub(crate) fn frame(headers: &mut HeaderMap, body: Framing) {
    match body {
        Framing::Chunked => {
            headers.remove(header::CONTENT_LENGTH);
            let chunked = HeaderValue::from_static("chunked");
            headers.entry(header::TRANSFER_ENCODING).or_insert(chunked);
        }
        Framing::Length(length) => {
            headers.remove(header::TRANSFER_ENCODING);
            headers.insert(header::CONTENT_LENGTH, length.into());
        }
        Framing::None => {
            let says_length = |name: &HeaderName| {
                *name == header::CONTENT_LENGTH || *name == header::TRANSFER_ENCODING
            };
            if headers.keys().any(says_length) {
                frame(headers, Framing::Length(0));
            }
        }
    }
}

fn origin_form(uri: &Uri) -> Result<Uri, LocalReply> {
    let query = uri
        .query()
        .map(|query| format!("?{query}"))
        .unwrap_or_default();
    Uri::try_from(format!("{}{query}", uri.path()))
        .map_err(|_| LocalReply::BadRequest("the target has no path"))
}

/// HTTP/2 may split a Cookie header, and HTTP/1.1 may not.
fn join_cookies(headers: &mut HeaderMap) {
    let crumbs: Vec<_> = headers
        .get_all(header::COOKIE)
        .iter()
        .map(HeaderValue::as_bytes)
        .collect();
    if crumbs.len() > 1
        && let Ok(joined) = HeaderValue::from_bytes(&crumbs.join(b"; ".as_slice()))
    {
        headers.insert(header::COOKIE, joined);
    }
}
