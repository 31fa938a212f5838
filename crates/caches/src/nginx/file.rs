//! A file in nginx's cache: a header, the key, and the origin's response as it came. The header is
//! `ngx_http_file_cache_header_t`, as a 64-bit machine lays it out.

use std::ops::Range;

use hitlane_routing::fill::invalidation::ObjectId;
use hitlane_routing::fill::{Outcome, RequestHead};
use hitlane_routing::{MemberId, Millis};
use md5::{Digest, Md5};

const VERSION: u64 = 5;
const HEADER_BYTES: usize = 336;
const KEY_LABEL: &[u8] = b"\nKEY: ";

/// A body starts within so many bytes.
pub const MAX_HEAD_BYTES: usize = 1 << 16;

/// With zeros here, nginx takes a file for none, also through a descriptor in its `open_file_cache`.
pub const VERSION_AT: u64 = 0;
/// The second after which the object is stale.
pub const EXPIRY_AT: u64 = 8;
/// The second at which it came from the origin.
pub const DATE_AT: u64 = 40;

/// The MD5 of a key, or of a variant. In hexadecimal it is a file's name.
pub type Name = [u8; 16];

/// The name of a key's first variant.
pub fn name_of(key: &[u8]) -> Name {
    Md5::digest(key).into()
}

/// Stands for a name in an index.
pub fn id_of(name: &Name) -> u64 {
    (u128::from_be_bytes(*name) >> 64) as u64
}

/// Why a file cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unreadable {
    /// Another release of nginx has written it.
    OtherFormat,
    /// It is cut short, or has been purged.
    Damaged,
    /// Its head is longer than what was read.
    Longer(usize),
}

/// All that precedes a body.
#[derive(Clone, Debug)]
pub struct FileHead {
    /// See [`EXPIRY_AT`].
    pub expiry: u64,
    /// See [`DATE_AT`].
    pub date: u64,
    /// The key.
    pub key: Vec<u8>,
    /// The head of the origin's response.
    pub response: Vec<u8>,
    /// Where that is in the file. The body follows it.
    pub response_at: Range<u64>,
    vary: Vec<u8>,
    variant: Name,
}

impl FileHead {
    /// Reads the start of a file.
    pub fn read(bytes: &[u8]) -> Result<Self, Unreadable> {
        let header = (bytes.first_chunk::<HEADER_BYTES>()).ok_or(Unreadable::Damaged)?;
        let long = |at: u64| u64::from_ne_bytes(std::array::from_fn(|n| header[at as usize + n]));
        let short = |at: usize| usize::from(u16::from_ne_bytes([header[at], header[at + 1]]));
        let (start, end) = (short(54), short(56));
        match long(VERSION_AT) {
            0 => return Err(Unreadable::Damaged),
            VERSION if bytes[HEADER_BYTES..].starts_with(KEY_LABEL) => {}
            _ => return Err(Unreadable::OtherFormat),
        }
        let response = bytes.get(start..end).ok_or(Unreadable::Longer(end))?;
        let key = bytes[..start].get(HEADER_BYTES + KEY_LABEL.len()..);
        let key = key.and_then(|it| it.strip_suffix(b"\n"));
        let vary = header[188..316].get(..header[187].into());
        Ok(Self {
            expiry: long(EXPIRY_AT),
            date: long(DATE_AT),
            key: key.ok_or(Unreadable::Damaged)?.into(),
            response: response.into(),
            response_at: start as u64..end as u64,
            vary: vary.ok_or(Unreadable::Damaged)?.into(),
            variant: std::array::from_fn(|n| header[316 + n]),
        })
    }

    /// What it is known by on every member.
    pub fn object(&self) -> ObjectId {
        ObjectId {
            subject: id_of(&name_of(&self.key)),
            part: id_of(&self.variant),
            id: 0,
        }
    }

    /// The name of the file that `request` gets in place of this one, if it is for another variant.
    pub fn other_variant(&self, request: &RequestHead) -> Option<Name> {
        let is_gap = |byte: &u8| b" ,".contains(byte);
        let vary = self.vary.to_ascii_lowercase();
        let mut md5 = Md5::new_with_prefix(name_of(&self.key));
        for name in vary.split(is_gap).filter(|name| !name.is_empty()) {
            let mut values: Vec<_> = request.values(name).collect();
            if let b"accept-charset" | b"accept-encoding" | b"accept-language" = name {
                let words = values.iter().flat_map(|line| line.split(is_gap));
                values = words.filter(|word| !word.is_empty()).collect();
            }
            md5.update([name, b":", &values.join(&b','), b"\r\n"].concat());
        }
        Some(md5.finalize().into()).filter(|name| !vary.is_empty() && *name != self.variant)
    }

    /// The mark of a fill that is not finished yet, and where it is in the file.
    pub fn mark(&self) -> Option<(Mark, u64)> {
        let at = memchr::memmem::find(&self.response, b"\r\nHitlane-Fill: ")? + 2;
        let line = self.response[at..].split(|&byte| byte == b'\r').next()?;
        let mut numbers = str::from_utf8(line).ok()?.split(' ').skip(2);
        let mut next = || numbers.next()?.parse::<u64>().ok();
        let mark = Mark {
            subject: next()?,
            expiry: next()?,
            date: next()?,
            stamp: next()?,
            url: next()?,
            source: next()?.into(),
        };
        Some((mark, self.response_at.start + at as u64))
    }

    /// Whether it has come from another member.
    pub fn is_filled(&self) -> bool {
        let finished = [b"\r\n", Mark::FINISHED, b"e-Fill: "].concat();
        memchr::memmem::find(&self.response, &finished).is_some()
    }
}

/// nginx stores a fill as it would any response, with a lifetime that starts now. So the agent adds this
/// line, finds it in the new file, and writes the source's times over that file's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mark {
    /// The [`id_of`] the key that it is for.
    pub subject: u64,
    /// The source's. With 0 the file is not to stay.
    pub expiry: u64,
    /// The source's.
    pub date: u64,
    /// When it came from the origin. It becomes the file's time of modification.
    pub stamp: Millis,
    /// See [`hitlane_routing::fill::Url::id`].
    pub url: u64,
    /// The member that it comes from.
    pub source: MemberId,
}

impl Mark {
    /// Written over the start of the line, this makes it a header that nginx hides. The line stays valid
    /// however much of that a worker has seen.
    pub const FINISHED: &[u8] = b"X-Pad:";

    /// The value of `Hitlane-Fill`.
    pub fn value(&self, outcome: Outcome) -> String {
        let Self {
            subject,
            expiry,
            date,
            stamp,
            url,
            source,
        } = *self;
        let (word, source) = (outcome.as_str(), u64::from(source));
        format!("{word} {subject} {expiry} {date} {stamp} {url} {source}")
    }
}
