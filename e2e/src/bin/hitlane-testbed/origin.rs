//! An origin that counts what it is asked for.

use std::fmt::Write;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use hitlane_e2e::testbed::OBJECT_BYTES;
use http::{Request, Response, header::CACHE_CONTROL};
use hyper::body::Incoming;

use crate::server::{Reply, json};

#[derive(Default)]
pub struct Origin {
    fetches: AtomicU64,
    version: AtomicU64,
}

impl Origin {
    pub async fn handle(self: Arc<Self>, request: Request<Incoming>) -> Reply {
        let (policy, body) = match request.uri().path() {
            "/fetches" => return json(self.fetches.load(Relaxed)),
            "/change" => return json(self.version.fetch_add(1, Relaxed) + 1),
            "/echo" => {
                let mut lines = String::new();
                for (name, value) in request.headers() {
                    writeln!(lines, "{name}: {}", value.to_str()?)?;
                }
                ("no-store", lines.into_bytes())
            }
            path if path.starts_with("/objects/") => {
                self.fetches.fetch_add(1, Relaxed);
                let mut body =
                    format!("{path} version {}", self.version.load(Relaxed)).into_bytes();
                body.resize(OBJECT_BYTES, 0);
                ("max-age=3600", body)
            }
            "/failing" => return Ok(Response::builder().status(500).body(Vec::new().into())?),
            "/brief" => ("max-age=1", Vec::new()),
            path => ("no-store", path.into()),
        };
        Ok(Response::builder()
            .header(CACHE_CONTROL, policy)
            .header("surrogate-key", request.uri().path())
            .body(body.into())?)
    }
}
