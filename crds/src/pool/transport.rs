//! The parts of a pool's spec that say how clients talk to members.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Span;

/// An HTTP token, as header names and methods are.
pub(super) const TOKEN: &str = r"^[-!#$%&'*+.^_`|~0-9A-Za-z]+$";

/// Which response header says hit or miss.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "self.source in ['Auto', 'Header'] || !has(self.header)",
    "fieldPath": ".header",
    "message": "contradicts source",
}, {
    "rule": "self.source != 'Header' || has(self.header)",
    "fieldPath": ".header",
    "message": "is needed by the source Header",
}]))]
pub struct Signal {
    /// `Auto`: whichever known header is found to be the member's own. `CacheStatus`: that of RFC 9211. `Varnish`:
    /// `X-Varnish`. `Via`: Traffic Server's codes. `Header`: the one named in `header`.
    pub source: SignalSource,
    /// A header with words such as `HIT` and `MISS`. Naming one implies the source `Header`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 256), pattern(TOKEN))]
    pub header: Option<String>,
}

/// A kind of hit signal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[allow(missing_docs, reason = "the field that holds it explains the variants")]
pub enum SignalSource {
    #[default]
    Auto,
    CacheStatus,
    Varnish,
    Via,
    Header,
}

/// Which requests go to every member.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Purge {
    /// Methods that purge, beside `PURGE` and `BAN`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(length(max = 32), pattern(TOKEN)))]
    #[schemars(extend("x-kubernetes-validations" = [{
        "rule": "self.all(method, !(method in ['GET', 'HEAD', 'CONNECT']))",
        "message": "GET, HEAD and CONNECT cannot purge",
    }]))]
    pub methods: Vec<String>,
    /// Prefixes of the paths that purge, whatever the method, such as `/purge/`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(length(max = 256)))]
    #[schemars(extend("x-kubernetes-validations" = [{
        "rule": "self.all(path, path.matches('^(/[-._~0-9A-Za-z]+)+/?$') && !path.matches('/[.][.]?(/|$)'))",
        "message": "must be prefixes such as /purge/, of letters, digits, -._~ and single slashes",
    }]))]
    pub paths: Vec<String>,
    /// Statuses by which your caches say that they did not hold the object, beside 404 and 412.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(range(min = 300, max = 599)))]
    pub not_held: Vec<u16>,
    /// Respond with 202, and not 502, to a purge that is queued for a member and failed on none.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub accept_queued: bool,
    /// How long all members together may take.
    pub timeout: Span,
}

impl Default for Purge {
    fn default() -> Self {
        Self {
            methods: Vec::new(),
            paths: Vec::new(),
            not_held: Vec::new(),
            accept_queued: false,
            timeout: "5s".into(),
        }
    }
}

/// How long a sidecar waits for a member.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Timeouts {
    /// For a connection, and for the response to a liveness ping.
    pub connect: Span,
    /// How long a member may be silent while requests wait, before it is pinged.
    pub silence: Span,
    /// For the start of a response, and for each further piece of its body.
    pub response: Span,
    /// How long a WebSocket or another tunnel may carry nothing, before it is closed.
    pub tunnel: Span,
}

impl Default for Timeouts {
    fn default() -> Self {
        Self {
            connect: "1s".into(),
            silence: "1s".into(),
            response: "1m".into(),
            tunnel: "1h".into(),
        }
    }
}

/// Which responses send a request on to the next candidate.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Retry {
    /// Statuses, such as `[502, 503]`. A GET or HEAD with no body that gets one goes to at most two
    /// more members, within the retry budget. Each of them may fetch from the origin again.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(range(min = 400, max = 599)))]
    pub on: Vec<u16>,
    /// Another name for `on`. kubectl and Helm read YAML 1.1, in which an unquoted `on` means `true`.
    #[serde(rename = "true", skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(range(min = 400, max = 599)))]
    pub unquoted_on: Vec<u16>,
}

/// Where requests go when no member is left.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "self.url.startsWith('https://') || !has(self.tls)",
    "fieldPath": ".tls",
    "message": "needs an https url",
}]))]
pub struct Origin {
    /// `http://HOST[:PORT]` or `https://HOST[:PORT]`, with no path.
    #[schemars(length(max = 270), extend("x-kubernetes-validations" = [
        {
            "rule": r"self.matches(r'^https?://(\[[0-9A-Fa-f:]+\]|[A-Za-z0-9][-A-Za-z0-9.]*)(:[1-9][0-9]{0,4})?/?$')",
            "message": "must be http://HOST[:PORT] or https://HOST[:PORT], with no path",
        },
        {
            "rule": r"!self.matches(r'(?i)//(169\.254\.[0-9.]+([:/]|$)|\[fe[89ab][0-9a-f]:|\[[0:]+ffff:a9fe:)')",
            "message": "is a link-local address, which no origin may have",
        },
    ]))]
    pub url: String,
    /// How to verify an https origin.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tls: Option<Tls>,
}

/// How to verify an https peer.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Tls {
    /// The name in its certificate. By default the host of its address.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub server_name: Option<String>,
    /// The certificates to trust, as PEM. By default the public web's.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 65536), extend("x-kubernetes-validations" = [{
        "rule": "self.contains('-----BEGIN CERTIFICATE-----')",
        "message": "must hold PEM certificates, not base64 of them",
    }]))]
    pub ca_pem: Option<String>,
}
