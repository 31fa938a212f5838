//! A client's read: whether it goes by stripes, and what the first stripe's response makes of it.

use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use percent_encoding::percent_decode_str;

use super::download::{is_encoded, version_of};
use super::headers::Ack;
use super::range::{Part, Wanted, content_length, text};
use super::{Download, Fallback, HEADER, Window};
use crate::{CacheStatus, response::elements, settings::Stripes};

/// A GET or HEAD of a path that has stripes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Read {
    size: u64,
    read_ahead: u64,
    is_head: bool,
    wanted: Option<Wanted>,
    /// Whether the range depends on `If-Range`.
    is_conditional: bool,
}

/// What to do with the first stripe's response.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Opening {
    /// The client gets it as it is.
    Pass(Option<Fallback>),
    /// The client gets it as a 200, with its headers as they now are.
    Whole,
    /// It is a HEAD's, and says too little. Ask again with a GET.
    Get,
    /// Drop it, and send the client's request as it came.
    Unstriped(Option<Fallback>),
    /// The client gets its headers, as they now are, with this status and no body.
    Bodiless(StatusCode),
    /// The client gets these bytes.
    Serve(Download),
}

impl Read {
    /// `None` for a request that stripes are not for. It must have no body.
    pub fn of(
        stripes: &Stripes,
        method: &Method,
        target: &str,
        headers: &HeaderMap,
    ) -> Option<Result<Self, Fallback>> {
        let is_read = method == Method::GET || method == Method::HEAD;
        (is_read && stripes.covers(target)).then(|| {
            let mut ranges = headers.get_all(header::RANGE).iter();
            let wanted = (ranges.next()).map(|range| {
                let only = Wanted::parse(range.as_bytes()).filter(|_| ranges.next().is_none());
                only.ok_or(Fallback::SeveralRanges)
            });
            if signs_range(target, headers) {
                return Err(Fallback::SignedRange);
            }
            Ok(Self {
                size: stripes.size,
                read_ahead: stripes.read_ahead,
                is_head: method == Method::HEAD,
                wanted: wanted.transpose()?,
                is_conditional: headers.contains_key(header::IF_RANGE),
            })
        })
    }

    /// The length of a stripe.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The window that its download begins with.
    pub fn window(&self) -> Window {
        Window::new(self.size, self.read_ahead)
    }

    /// Whether the first stripe's head will do, as the client wants none of its bytes.
    pub fn opens_with_head(&self) -> bool {
        let is_beyond = matches!(self.wanted, Some(Wanted::Span(first, _)) if first >= self.size);
        self.is_head || (is_beyond && !self.is_conditional)
    }

    /// Takes in the first stripe's response. `asked` are the client's headers.
    pub fn open(
        &self,
        asked: &HeaderMap,
        was_head: bool,
        cache_status: CacheStatus,
        status: StatusCode,
        headers: &mut HeaderMap,
    ) -> Opening {
        let length = match status {
            // A filter has changed the body, so the range says nothing of its length.
            StatusCode::PARTIAL_CONTENT if content_length(headers).is_none() => {
                if Part::of(headers).is_none() || self.wanted.is_some() {
                    return Opening::Unstriped(Some(Fallback::NoRanges));
                }
                headers.remove(header::CONTENT_RANGE);
                return Opening::Whole;
            }
            StatusCode::PARTIAL_CONTENT => match self.length_by_stripe(headers) {
                Ok(length) => length,
                Err(why) => return Opening::Unstriped(Some(why)),
            },
            StatusCode::NOT_MODIFIED => return Opening::Pass(None),
            // An empty object has no first stripe.
            StatusCode::RANGE_NOT_SATISFIABLE => return Opening::Unstriped(None),
            StatusCode::BAD_REQUEST | StatusCode::NOT_IMPLEMENTED => {
                return Opening::Unstriped(Some(Fallback::NoRanges));
            }
            _ if was_head && !self.is_head => return Opening::Get,
            _ if is_relabelled(status, headers) => {
                return Opening::Unstriped(Some(Fallback::NoRanges));
            }
            StatusCode::OK => match self.length_by_whole(headers) {
                Ok(length) => length,
                Err(opening) => return opening,
            },
            _ => return Opening::Pass(None),
        };
        if is_unmodified_in_varnish(asked, headers) {
            for name in [header::CONTENT_RANGE, header::CONTENT_LENGTH] {
                headers.remove(name);
            }
            return Opening::Bodiless(StatusCode::NOT_MODIFIED);
        }
        let wanted = self.wanted.filter(|_| holds_if_range(asked, headers));
        let bytes = wanted.map_or(0..length, |wanted| wanted.within(length));
        if bytes.is_empty() {
            headers.insert(header::CONTENT_RANGE, text(format!("bytes */{length}")));
            headers.insert(header::CONTENT_LENGTH, HeaderValue::from(0));
            // Its lifetime is the object's, and no cache in front may store this in its place.
            for name in [header::CACHE_CONTROL, header::EXPIRES] {
                headers.remove(name);
            }
            return Opening::Bodiless(StatusCode::RANGE_NOT_SATISFIABLE);
        }
        Opening::Serve(Download {
            size: self.size,
            length,
            version: version_of(headers).unwrap_or_default(),
            is_private: cache_status == CacheStatus::Uncacheable,
            is_partial: wanted.is_some(),
            takes_any_range: Ack::of(headers) == Some(Ack::Slices(self.size)),
            bytes,
        })
    }

    /// The object's length, if a 206 is its first stripe and the others can be joined to that.
    fn length_by_stripe(&self, headers: &HeaderMap) -> Result<u64, Fallback> {
        let first = Part::of(headers).filter(|part| part.bytes == (0..self.size.min(part.length)));
        match first {
            Some(part) if part.length <= self.size => Ok(part.length),
            _ if is_encoded(headers) => Err(Fallback::Compressed),
            None => Err(Fallback::NoRanges),
            Some(_) if Ack::of(headers) == Some(Ack::Whole) => Err(Fallback::NoRanges),
            Some(_) if version_of(headers).is_none() => Err(Fallback::NoValidator),
            // Varnish looks for ESI tags in each stripe by itself, and nothing shows whether it would.
            Some(_) if is_varnish(headers) && is_markup(headers) => Err(Fallback::Markup),
            Some(part) => Ok(part.length),
        }
    }

    /// The length of a 200, if the client's range is to be cut from it here.
    fn length_by_whole(&self, headers: &HeaderMap) -> Result<u64, Opening> {
        let small = content_length(headers).filter(|&length| length <= self.size);
        let reason = match is_encoded(headers) {
            true => Fallback::Compressed,
            false => Fallback::NoRanges,
        };
        if may_be_cut_short(headers) {
            return Err(Opening::Unstriped(Some(reason)));
        }
        let why = small.is_none().then_some(reason);
        let has_ranges = elements(headers, &header::ACCEPT_RANGES).any(|unit| unit == b"bytes");
        match (self.wanted, small) {
            (Some(_), Some(length @ 1..)) if has_ranges => Ok(length),
            (Some(_), _) if has_ranges => Err(Opening::Unstriped(why)),
            _ => Err(Opening::Pass(why)),
        }
    }
}

/// Whether a cache's rules have given a stripe another status, as nginx's `error_page` does.
fn is_relabelled(status: StatusCode, headers: &HeaderMap) -> bool {
    headers.contains_key(header::CONTENT_RANGE)
        || (status != StatusCode::OK && Ack::slice(headers).is_some())
}

/// Whether a 200 may hold only the first stripe. nginx gives that when a slice passes through a filter
/// which changes its length, such as `gzip`, `ssi` or `sub_filter`.
fn may_be_cut_short(headers: &HeaderMap) -> bool {
    if headers.contains_key(HEADER) {
        return Ack::is_of_a_part(headers);
    }
    // A cache that is set up by hand does not say, and nginx passes on the marks of a Varnish behind it.
    let server = headers.get(header::SERVER).map(HeaderValue::as_bytes);
    let names_nginx =
        server.is_some_and(|it| it.starts_with(b"nginx") || it.starts_with(b"openresty"));
    content_length(headers).is_none() && (names_nginx || !is_varnish(headers))
}

fn is_varnish(headers: &HeaderMap) -> bool {
    match headers.get(HEADER) {
        Some(ack) => ack.as_bytes().starts_with(b"varnish"),
        None => crate::signal::has_passed_varnish(headers),
    }
}

/// Whether a body is HTML or XML, which are what Varnish looks for ESI tags in.
fn is_markup(headers: &HeaderMap) -> bool {
    let kind = headers
        .get(header::CONTENT_TYPE)
        .map_or(&[][..], HeaderValue::as_bytes);
    let essence = kind.split(|&byte| byte == b';').next().unwrap_or_default();
    let essence = essence.trim_ascii().to_ascii_lowercase();
    essence.ends_with(b"html") || essence.ends_with(b"xml")
}

/// Whether a signature of AWS's or Azure's covers `Range`, which must then stay as it is.
fn signs_range(target: &str, headers: &HeaderMap) -> bool {
    let has_range = |names: &[u8]| names.split(|&byte| byte == b';').any(|it| it == b"range");
    let in_query = (target.split(['?', '&']).skip(1))
        .filter_map(|pair| pair.strip_prefix("X-Amz-SignedHeaders="))
        .any(|names| has_range(&percent_decode_str(names).collect::<Vec<_>>()));
    in_query
        || elements(headers, &header::AUTHORIZATION).any(|part| {
            part.starts_with(b"SharedKey ")
                || part.strip_prefix(b"SignedHeaders=").is_some_and(has_range)
        })
}

fn holds_if_range(asked: &HeaderMap, headers: &HeaderMap) -> bool {
    asked.get(header::IF_RANGE).is_none_or(|known| {
        let name = match known.as_bytes().starts_with(b"\"") {
            true => header::ETAG,
            false => header::LAST_MODIFIED,
        };
        headers.get(name) == Some(known)
    })
}

/// Varnish checks a condition only against a 200, so this does for a stripe what it would have done.
fn is_unmodified_in_varnish(asked: &HeaderMap, headers: &HeaderMap) -> bool {
    fn tag(value: &HeaderValue) -> &[u8] {
        (value.as_bytes().strip_prefix(b"W/")).unwrap_or(value.as_bytes())
    }
    let date = |value: &HeaderValue| httpdate::parse_http_date(value.to_str().ok()?).ok();
    is_varnish(headers)
        && match asked.get(header::IF_NONE_MATCH) {
            Some(known) => headers.get(header::ETAG).map(tag) == Some(tag(known)),
            None => (headers.get(header::LAST_MODIFIED).and_then(date))
                .zip(asked.get(header::IF_MODIFIED_SINCE).and_then(date))
                .is_some_and(|(modified, known)| modified <= known),
        }
}
