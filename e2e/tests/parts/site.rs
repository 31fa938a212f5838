//! An origin whose objects change, and whose every byte says which version it is of.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use derive_setters::Setters;
use http::{HeaderMap, Method, Request, Response, StatusCode, header};
use http_body_util::Full;

use crate::web::{Answer, serve_origin};

/// A body repeats one record of this length: six digits of version, a letter of language, a newline.
pub const RECORD: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Validator {
    Etag,
    Date,
    None,
}

/// How a path is served.
#[derive(Clone, Debug, Setters)]
pub struct Object {
    pub bytes: usize,
    /// In seconds. With 0 it is private.
    pub lifetime: u64,
    pub is_lifetime_stated: bool,
    pub validator: Validator,
    /// Whether it has a variant for each `Accept-Language`.
    pub varies: bool,
    /// Whether each fetch makes a new version, as of a live playlist.
    pub is_live: bool,
    /// Whether it is a template that never changes, whose one ESI tag includes the records.
    pub is_assembled: bool,
    /// Whether it says that it does, as a file server would and an application would not.
    pub takes_ranges: bool,
    pub delay: Duration,
    /// The body, in place of records. `COOKIE` in it stands for the request's.
    pub text: Option<String>,
    /// `VISITOR` in these and in `text` stands for the request's `X-Visitor`.
    pub headers: Vec<(&'static str, String)>,
}

impl Default for Object {
    fn default() -> Self {
        Self {
            bytes: 1024,
            lifetime: 3600,
            is_lifetime_stated: true,
            validator: Validator::Etag,
            varies: false,
            is_live: false,
            is_assembled: false,
            takes_ranges: true,
            delay: Duration::ZERO,
            text: None,
            headers: Vec::new(),
        }
    }
}

#[derive(Default)]
struct Content {
    objects: HashMap<String, Object>,
    /// By host and path: when each version was replaced, and the GETs.
    changes: HashMap<(String, String), Vec<Instant>>,
    fetches: HashMap<(String, String), usize>,
    is_down: bool,
    /// The reads that came with a header of fill's.
    leaks: usize,
}

/// The origin, at `origin:80`. Each host has its own copy of every object, and a PUT changes one. A
/// path that has not been defined is a default [`Object`].
#[derive(Clone, Default)]
pub struct Site(Arc<Mutex<Content>>);

impl Site {
    pub fn start() -> Result<Self> {
        let site = Self::default();
        let shared = site.clone();
        serve_origin(move |request| shared.respond(request))?;
        Ok(site)
    }

    fn state(&self) -> MutexGuard<'_, Content> {
        self.0.lock().expect("no panic while locked")
    }

    pub fn define(&self, path: &str, object: Object) {
        self.state().objects.insert(path.into(), object);
    }

    /// Makes a new version.
    pub fn change(&self, host: &str, path: &str) {
        let mut state = self.state();
        let changes = state.changes.entry((host.into(), path.into())).or_default();
        changes.push(Instant::now());
    }

    /// The version that was current at a moment. The first is 0.
    pub fn version_at(&self, host: &str, path: &str, moment: Instant) -> usize {
        let state = self.state();
        let changes = state.changes.get(&(host.into(), path.into()));
        changes.map_or(0, |changes| changes.partition_point(|at| *at <= moment))
    }

    pub fn fetches(&self, host: &str, path: &str) -> usize {
        let fetches = &self.state().fetches;
        fetches.get(&(host.into(), path.into())).map_or(0, |n| *n)
    }

    /// The GETs of all paths that start so.
    pub fn fetches_under(&self, start: &str) -> usize {
        let state = self.state();
        let under = (state.fetches.iter()).filter(|((_, path), _)| path.starts_with(start));
        under.map(|(_, count)| count).sum()
    }

    pub fn leaks(&self) -> usize {
        self.state().leaks
    }

    /// While it is down, it says 503 to everything.
    pub fn set_down(&self, is_down: bool) {
        self.state().is_down = is_down;
    }

    fn respond<B>(&self, request: &Request<B>) -> (Response<Full<Bytes>>, Duration) {
        let asked = request.headers();
        let path = request.uri().path();
        let host = text(asked, "host").unwrap_or_default();
        let object = self.state().objects.get(path).cloned().unwrap_or_default();
        let is_write = request.method() == Method::PUT;
        let is_down = self.state().is_down;
        if is_write || object.is_live {
            self.change(host, path);
        }
        let is_leak = (asked.keys()).any(|name| name.as_str().starts_with("hitlane-fill"));
        self.state().leaks += usize::from(is_leak && request.method() == Method::GET);
        let response = Response::builder();
        let response = if request.method() == "PURGE" {
            response.status(404).body(Full::default())
        } else if is_down || is_write || request.method() == Method::OPTIONS {
            let status = if is_down { 503 } else { 204 };
            response.status(status).body(Full::default())
        } else {
            *self
                .state()
                .fetches
                .entry((host.into(), path.into()))
                .or_default() += 1;
            match object.is_assembled && request.uri().query().is_none() {
                true => object.template(path).serve(0, asked),
                false => object.serve(self.version_at(host, path, Instant::now()), asked),
            }
        };
        (response.expect("valid headers"), object.delay)
    }
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

impl Object {
    /// The header that validates a version, and the request header that carries it back.
    pub fn validation(&self, version: usize, language: char) -> Option<[String; 3]> {
        let minute = version / 60;
        let second = version % 60;
        let (name, condition, value) = match self.validator {
            Validator::Etag => ("etag", "if-none-match", format!("\"{version}{language}\"")),
            Validator::Date => (
                "last-modified",
                "if-modified-since",
                format!("Wed, 01 Jan 2025 00:{minute:02}:{second:02} GMT"),
            ),
            Validator::None => return None,
        };
        Some([name.into(), condition.into(), value])
    }

    fn template(&self, path: &str) -> Self {
        Self {
            text: Some(format!(r#"<esi:include src="{path}?records"/>"#)),
            headers: vec![("surrogate-control", "content=\"ESI/1.0\"".into())],
            ..self.clone()
        }
    }

    fn serve(&self, version: usize, asked: &HeaderMap) -> http::Result<Response<Full<Bytes>>> {
        let language = text(asked, "accept-language").filter(|_| self.varies);
        let language = language.and_then(|all| all.chars().next()).unwrap_or('-');
        let control = match self.lifetime {
            _ if !self.is_lifetime_stated => "public".into(),
            0 => "private".into(),
            seconds => format!("max-age={seconds}"),
        };
        let mut response = Response::builder().header(header::CACHE_CONTROL, control);
        if self.takes_ranges {
            response = response.header(header::ACCEPT_RANGES, "bytes");
        }
        if self.varies {
            response = response.header(header::VARY, "Accept-Language");
        }
        if let Some([name, _, value]) = self.validation(version, language) {
            response = response.header(name, value);
        }
        let visitor = text(asked, "x-visitor").unwrap_or_default();
        for (name, value) in &self.headers {
            response = response.header(*name, value.replace("VISITOR", visitor));
        }
        if let Some(body) = &self.text {
            let cookie = text(asked, "cookie").unwrap_or_default();
            return response.body(
                body.replace("COOKIE", cookie)
                    .replace("VISITOR", visitor)
                    .into(),
            );
        }
        let mut body = Bytes::from(format!("{version:06}{language}\n").repeat(self.bytes / RECORD));
        if let Some((first, last)) = text(asked, "range").and_then(range) {
            let last = last.min(self.bytes - 1);
            let part = format!("bytes {first}-{last}/{}", self.bytes);
            response =
                (response.status(StatusCode::PARTIAL_CONTENT)).header(header::CONTENT_RANGE, part);
            body = body.slice(first..=last);
        }
        response.body(body.into())
    }
}

fn range(text: &str) -> Option<(usize, usize)> {
    let (first, last) = text.strip_prefix("bytes=")?.split_once('-')?;
    Some((first.parse().ok()?, last.parse().ok()?))
}

impl Answer {
    /// The version and the language of a body from the [`Site`], which must be the same throughout.
    pub fn record(&self) -> Result<(usize, char)> {
        let first = self.body.get(..RECORD);
        let first = first.with_context(|| format!("no record in {self:?}"))?;
        ensure!(
            self.body == first.repeat(self.body.len() / RECORD),
            "a body of several versions"
        );
        Ok((first[..6].parse()?, first.as_bytes()[6].into()))
    }

    pub fn version(&self) -> Result<usize> {
        Ok(self.record()?.0)
    }
}
