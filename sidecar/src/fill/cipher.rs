//! Seals hints with the pool's key. They pass through the caches, which any client may reach.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use bytes::Bytes;
use hitlane_caches::command::Command;
use hitlane_routing::fill::{Hint, RequestHead};
use hitlane_routing::{MemberId, Table};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::digest::{SHA256, digest};

/// Varnish and nginx take header lines of up to 8 KiB, and a hint is a third longer than its head.
const MAX_HINTED_HEAD: usize = 5000;

/// Varnish takes 64 lines, of which its VCL needs some.
const MAX_HINTED_LINES: usize = 48;

/// A hint as an agent gets it.
pub(crate) struct Hinted {
    /// The member that it was sent to.
    pub(crate) asker: MemberId,
    pub(crate) hint: Hint,
    /// The client's request. A cache passes on only what its own rules have made of that, and the member
    /// that is asked would apply them a second time.
    pub(crate) request: RequestHead,
}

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

    /// The hint for a request to `asker`, if that has room for one.
    pub(crate) fn seal(&self, head: &[u8], asker: MemberId, hint: &Hint) -> Option<String> {
        if head.len() > MAX_HINTED_HEAD
            || memchr::memchr_iter(b'\n', head).count() > MAX_HINTED_LINES
        {
            return None;
        }
        let members = serde_json::to_vec(&(asker, hint.owner, &hint.former_owners[..])).ok()?;
        let mut message = [&members[..], b"\n", head].concat();
        let nonce: [u8; NONCE_LEN] = rand::random();
        let once = Nonce::assume_unique_for_key(nonce);
        (self
            .0
            .seal_in_place_append_tag(once, Aad::empty(), &mut message))
        .ok()?;
        message.extend_from_slice(&nonce);
        Some(URL_SAFE_NO_PAD.encode(message))
    }

    pub(crate) fn open(&self, text: &str) -> Option<Hinted> {
        let mut sealed = URL_SAFE_NO_PAD.decode(text).ok()?;
        let (message, nonce) = sealed.split_last_chunk_mut::<NONCE_LEN>()?;
        let once = Nonce::assume_unique_for_key(*nonce);
        let message = self.0.open_in_place(once, Aad::empty(), message).ok()?;
        let (members, head) = message.split_at(memchr::memchr(b'\n', message)? + 1);
        let (asker, owner, former): (_, _, Vec<_>) = serde_json::from_slice(members).ok()?;
        let former_owners = former[..].try_into().ok()?;
        Some(Hinted {
            asker,
            hint: Hint {
                owner,
                former_owners,
            },
            request: RequestHead(head.into()),
        })
    }
}

/// `head` with its `sealed` hint added.
pub(crate) fn with_hint(head: &[u8], hint: &Hint, sealed: &str) -> Option<Bytes> {
    let command = hint.owner.map_or(Command::Peek, |_| Command::Through);
    let line = command.line(sealed);
    Some(
        [head.strip_suffix(b"\r\n")?, line.as_bytes(), b"\r\n"]
            .concat()
            .into(),
    )
}
