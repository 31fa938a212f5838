//! A client's side of the sample.

use http::{HeaderMap, StatusCode, header};

use super::culprits::Culprits;
use crate::response::{elements, number};
use crate::{CacheStatus, Millis, Response, Route, Table, hash};

/// The most samples in one report. The operator thins the sample well before that.
pub const MAX_SAMPLES: usize = 2048;

/// A hit on one of so many last samples would be a hit at any size, and is left out.
const RECENT: usize = 8;

/// Keeps the sample apart from who owns a key.
const SALT: u64 = 0x5a17;

/// One response to a read of a sampled object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sample {
    /// The hash of the object and its variant.
    pub id: u64,
    /// When it was asked for. In a report, how long before that.
    pub time: Millis,
    /// The object's size, or 0 if the response does not show it.
    pub bytes: u64,
    /// `Hit`, `Miss` or `Expired`. A fill is a hit, as the pool held the object.
    pub cache_status: CacheStatus,
    /// The seconds for which its headers let it be served. A cache may well go by others.
    pub lifetime: Option<u32>,
    /// See [`class`].
    pub class: u8,
    /// Whether the cache says that it is nginx.
    pub is_nginx: bool,
}

/// What a report has for sizing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sampled {
    /// In no order.
    pub samples: Vec<Sample>,
    /// The misses that the client could explain.
    pub culprits: Culprits,
}

impl Sample {
    /// `None` unless the object is in the pool's sample. `asked` are the request's headers. The caller sets its time.
    #[inline]
    pub fn of(
        table: &Table,
        route: &Route,
        target: &str,
        asked: &HeaderMap,
        response: &Response<'_>,
    ) -> Option<Self> {
        let settings = table.settings();
        // Caches ignore what the pool's key does, but know nothing of groups.
        let object = match settings.key.group {
            None => route.key.content,
            Some(_) => route.url,
        };
        let id = hash::stream(object ^ variant(asked, response.headers), SALT);
        if !is_sampled(id, table.spec().steering.sample_level) {
            return None;
        }
        let cache_status = match response.cache_status {
            CacheStatus::Uncacheable | CacheStatus::Unknown => return None,
            CacheStatus::Fill => CacheStatus::Hit,
            judged => judged,
        };
        let is_stripe = (settings.stripes.as_ref()).is_some_and(|it| it.covers(target));
        let length = match response.status {
            StatusCode::PARTIAL_CONTENT if !is_stripe => header::CONTENT_RANGE,
            _ => header::CONTENT_LENGTH,
        };
        let length = (response.headers.get(length))
            .and_then(|it| number(it.as_bytes().rsplit(|&byte| byte == b'/').next()?));
        let lifetime = response.lifetime().filter(|&it| it > 0);
        Some(Self {
            id,
            time: 0,
            bytes: length.unwrap_or(0),
            cache_status,
            lifetime: lifetime.map(|it| it.try_into().unwrap_or(u32::MAX)),
            class: class(target),
            // Other caches pass their origin's name on, and add `Via` or `Age`.
            is_nginx: (response.headers.get(header::SERVER))
                .is_some_and(|it| it.as_bytes().starts_with(b"nginx"))
                && ![header::VIA, header::AGE]
                    .iter()
                    .any(|it| response.headers.contains_key(it))
                && !crate::signal::has_passed_varnish(response.headers),
        })
    }
}

pub(super) fn is_sampled(id: u64, level: u8) -> bool {
    id.leading_zeros() >= level.into()
}

/// The headers that a response varies by. Caches reduce `Accept-Encoding` to a value or two.
pub(super) fn varies_by(response: &HeaderMap) -> impl Iterator<Item = &str> {
    let names = elements(response, &header::VARY).filter_map(|it| str::from_utf8(it).ok());
    names.filter(|it| !it.is_empty() && !it.eq_ignore_ascii_case("accept-encoding"))
}

/// The hash of a request's values for those.
#[inline]
pub(super) fn variant(asked: &HeaderMap, response: &HeaderMap) -> u64 {
    let values = varies_by(response).filter_map(|name| asked.get(name));
    values.fold(0, |seed, value| hash::bytes(value.as_bytes(), seed))
}

/// By a URL's first folder, its extension and whether it has a query, which is what caching rules go by.
pub fn class(target: &str) -> u8 {
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let folder = path.trim_start_matches('/').split_once('/');
    let extension = path.rsplit_once('.').map_or("", |(_, extension)| extension);
    let hash = |text: &str| hash::bytes(text.as_bytes(), 1);
    let folder = hash(folder.map_or("", |(folder, _)| folder));
    (folder ^ hash(extension).rotate_left(8) ^ u64::from(query.is_empty())) as u8
}

/// A client's samples since its last report.
#[derive(Debug, Default)]
pub struct SampleBuffer(Vec<Sample>);

impl SampleBuffer {
    /// Takes in a sample whose body has ended after `bytes`.
    pub fn push(&mut self, mut sample: Sample, bytes: u64) {
        let mut recent = self.0.iter().rev().take(RECENT);
        let is_repeat =
            sample.cache_status == CacheStatus::Hit && recent.any(|it| it.id == sample.id);
        sample.bytes = sample.bytes.max(bytes);
        if !is_repeat && self.0.len() < MAX_SAMPLES {
            self.0.push(sample);
        }
    }

    pub(crate) fn take(&mut self, now: Millis) -> Vec<Sample> {
        let mut samples = std::mem::take(&mut self.0);
        (samples.iter_mut()).for_each(|it| it.time = now.saturating_sub(it.time));
        samples
    }
}
