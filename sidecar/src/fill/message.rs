//! What sidecars and fill listeners tell each other, in headers that pass through the caches.
//!
//! Each value is sealed with the pool's key: any client that reaches a cache can send these headers,
//! and a hint may be passed on to an origin that was not meant to see the client's cookies.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use bytes::Bytes;
use hitlane_routing::fill::Hint;
use hitlane_routing::fill::raw::Asker;
use hitlane_routing::{MemberId, Millis, Table};
use hitlane_upstream::{HeaderCaseMap, encode};
use http::{HeaderMap, Method};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

use crate::message::hop_by_hop::remove_hop_by_hop;

/// On a request that a cache passes to its listener, and on the listener's response.
pub(crate) const CONTROL: &str = "Hitlane-Fill-Control";
pub(crate) const REPLY: &str = "Hitlane-Fill-Reply";

/// On a request for a raw object. A cache asks its own listener whether it is right.
pub(crate) const TOKEN: &str = "Hitlane-Fill-Token";

/// Beside that: `peek`, `through` or `drop`.
pub(crate) const MODE: &str = "Hitlane-Fill-Mode";

/// From nginx to its listener, and from that to another nginx: see [`hitlane_routing::fill::raw::NginxKey`].
pub(crate) const KEY: &str = "Hitlane-Fill-Key";

/// Varnish and nginx take header lines of up to 8 KiB, and a hint is a third longer than its head.
const MAX_HINTED_HEAD: usize = 5000;

/// Varnish takes 64 lines, of which its VCL needs some.
const MAX_HINTED_LINES: usize = 48;

/// A pool's key.
pub(crate) struct Cipher(LessSafeKey);

impl Cipher {
    /// `None` if the pool has no fill.
    pub(crate) fn of(table: &Table) -> Option<Self> {
        let secret = Some(&table.settings().fill.as_ref()?.key).filter(|key| !key.is_empty())?;
        let key = UnboundKey::new(
            &CHACHA20_POLY1305,
            digest(&SHA256, secret.as_bytes()).as_ref(),
        );
        Some(Self(LessSafeKey::new(key.ok()?)))
    }

    /// `kind` says what a message is, so that none can stand in for another.
    fn seal(&self, kind: u8, nonce: [u8; NONCE_LEN], mut message: Vec<u8>) -> String {
        let once = Nonce::assume_unique_for_key(nonce);
        // That fails only for gigabytes, and nothing opens an empty message.
        if self
            .0
            .seal_in_place_append_tag(once, Aad::from([kind]), &mut message)
            .is_err()
        {
            return String::new();
        }
        message.extend_from_slice(&nonce);
        URL_SAFE_NO_PAD.encode(message)
    }

    fn open(&self, kind: u8, text: &[u8]) -> Option<Bytes> {
        let mut sealed = URL_SAFE_NO_PAD.decode(text).ok()?;
        let (message, nonce) = sealed.split_last_chunk_mut::<NONCE_LEN>()?;
        let once = Nonce::assume_unique_for_key(*nonce);
        let length = self
            .0
            .open_in_place(once, Aad::from([kind]), message)
            .ok()?
            .len();
        Some(Bytes::from(sealed).slice(..length))
    }

    /// It is always the same, so that Varnish can cache its listener's word on it.
    pub(crate) fn token(&self) -> String {
        self.seal(b't', [0; NONCE_LEN], Vec::new())
    }

    pub(crate) fn is_token(&self, text: &[u8]) -> bool {
        self.open(b't', text).is_some()
    }

    pub(crate) fn control(&self, control: &ControlMessage) -> String {
        self.seal(
            b'c',
            rand::random(),
            serde_json::to_vec(control).unwrap_or_default(),
        )
    }

    pub(crate) fn open_control(&self, text: &[u8]) -> Option<ControlMessage> {
        serde_json::from_slice(&self.open(b'c', text)?).ok()
    }

    /// `head` with a hint for `asker` added, if there is room.
    ///
    /// The hint holds the whole head again. A cache passes on only what its own rules have made of
    /// that, and the member that is asked would apply them a second time.
    pub(crate) fn add_hint(
        &self,
        head: &[u8],
        asker: &str,
        url: u64,
        hint: &Hint,
        table: &Table,
    ) -> Option<Bytes> {
        let lines = head.strip_suffix(b"\r\n")?;
        if head.len() > MAX_HINTED_HEAD
            || memchr::memchr_iter(b'\n', head).count() > MAX_HINTED_LINES
        {
            return None;
        }
        let name = |id: &MemberId| Some(table.member(*id)?.name.clone());
        let names = Names {
            asker: asker.into(),
            url,
            owner: hint.owner.as_ref().and_then(name),
            former_owners: hint.former_owners.iter().filter_map(name).collect(),
            goes_through: hint.owner.is_some(),
        };
        let sealed = self.seal(
            b'h',
            rand::random(),
            [&serde_json::to_vec(&names).ok()?[..], b"\n", lines].concat(),
        );
        // VCL reads this word.
        let word = if hint.owner.is_some() {
            "through"
        } else {
            "peek"
        };
        let line = format!("Hitlane-Fill: {word} {sealed}\r\n\r\n");
        Some([lines, line.as_bytes()].concat().into())
    }

    pub(crate) fn open_hint(&self, value: &[u8]) -> Option<Hinted> {
        let message = self.open(b'h', value.rsplit(|&byte| byte == b' ').next()?)?;
        let end = memchr::memchr(b'\n', &message)?;
        Some(Hinted {
            names: serde_json::from_slice(&message[..end]).ok()?,
            lines: message.slice(end + 1..),
        })
    }
}

/// A [`Hint`] with its members by name.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Names {
    pub(crate) asker: String,
    pub(crate) url: u64,
    pub(crate) owner: Option<String>,
    pub(crate) former_owners: Vec<String>,
    pub(crate) goes_through: bool,
}

/// A hint as the listener gets it.
pub(crate) struct Hinted {
    pub(crate) names: Names,
    /// The client's head, without its blank line.
    lines: Bytes,
}

impl Hinted {
    fn lines(&self) -> impl Iterator<Item = &[u8]> {
        self.lines.split_inclusive(|&byte| byte == b'\n')
    }

    pub(crate) fn target(&self) -> &[u8] {
        let mut words = self.lines.split(|&byte| byte == b' ');
        words.nth(1).unwrap_or_default()
    }

    pub(crate) fn host(&self) -> &[u8] {
        self.value("host").unwrap_or_default()
    }

    /// The range of the stripe that it is for, if it is for one.
    pub(crate) fn stripe(&self) -> Option<&[u8]> {
        self.value("hitlane-stripe")
    }

    fn value(&self, name: &str) -> Option<&[u8]> {
        let line = self.lines().find(|line| is_named(line, name))?;
        Some(line[name.len() + 1..].trim_ascii())
    }

    /// This hint, for the request that a cache has made of the client's.
    pub(crate) fn rewritten(&self, target: &[u8], headers: &HeaderMap) -> Self {
        let mut headers = headers.clone();
        remove_hop_by_hop(&mut headers);
        let head = Bytes::from(encode(
            &Method::GET,
            target,
            &headers,
            &HeaderCaseMap::default(),
        ));
        Self {
            names: self.names.clone(),
            lines: head.slice(..head.len() - 2),
        }
    }

    /// The client's request as it was.
    pub(crate) fn original(&self) -> Bytes {
        [&self.lines[..], b"\r\n"].concat().into()
    }

    /// A GET for the whole object, with `more` lines.
    pub(crate) fn for_whole_object(&self, more: &[u8]) -> Bytes {
        let is_kept = |line: &[u8]| !is_condition(line) && !is_named(line, "range");
        self.request(Method::GET, is_kept, more)
    }

    /// The client's request, for the headers of a hit. No fragment of a page is fetched for it.
    pub(crate) fn for_headers(&self, asker: Asker<'_>) -> Bytes {
        let (method, more): (_, &[u8]) = match asker {
            Asker::Varnish(_) => (Method::HEAD, b""),
            // Its key can hold the method.
            Asker::Nginx(_) => (Method::GET, b"If-None-Match: *\r\n"),
        };
        self.request(method, |line| !is_condition(line), more)
    }

    fn request(&self, method: Method, is_kept: impl Fn(&[u8]) -> bool, more: &[u8]) -> Bytes {
        let start = [
            method.as_str().as_bytes(),
            b" ",
            self.target(),
            b" HTTP/1.1\r\n",
        ];
        let kept = self.lines().skip(1).filter(|line| is_kept(line));
        let all = start.into_iter().chain(kept).chain([more, b"\r\n"]);
        all.collect::<Vec<_>>().concat().into()
    }
}

fn is_condition(line: &[u8]) -> bool {
    const CONDITIONS: [&str; 5] = [
        "if-range",
        "if-match",
        "if-none-match",
        "if-modified-since",
        "if-unmodified-since",
    ];
    CONDITIONS.iter().any(|name| is_named(line, name))
}

fn is_named(line: &[u8], name: &str) -> bool {
    line.get(name.len()) == Some(&b':') && line[..name.len()].eq_ignore_ascii_case(name.as_bytes())
}

/// A message for the listener beside a member.
#[derive(Serialize, Deserialize)]
pub(crate) enum ControlMessage {
    /// Reply, and so show that the member is configured. Reply [`UNKEYED`] if it cannot name its keys.
    Check,
    /// Reply [`WAITING`] if `member` is itself waiting for another to fetch this URL.
    Status { member: String, url: u64 },
    /// End the fills under way, and start none for so long or until this purge is lifted.
    Fence { purge: u64, lasts: Millis },
    /// The purge is over, and these members have missed it.
    Lift {
        purge: u64,
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        missed: Vec<String>,
    },
    /// These former owners of a URL are about to miss a write.
    Written {
        url: u64,
        former_owners: Vec<String>,
    },
}

/// The values of [`REPLY`].
pub(crate) const DONE: &str = "done";
pub(crate) const WAITING: &str = "waiting";
pub(crate) const UNKEYED: &str = "unkeyed";
