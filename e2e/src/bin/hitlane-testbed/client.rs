//! A client that makes requests from inside a pod, as the test tells it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use futures::StreamExt;
use hitlane_e2e::testbed::{Answer, Fetch, HOST};
use http::{HeaderValue, Request, header};
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use tokio::sync::Mutex;

use crate::load::Running;
use crate::{Reply, json};

/// Longer than a sidecar needs to give up on one member and ask the next.
const TIMEOUT: Duration = Duration::from_secs(30);

/// An HTTP client with keep-alive, which never repeats a request that it has sent.
#[derive(Clone)]
pub struct Http(legacy::Client<HttpConnector, Empty<Bytes>>);

impl Default for Http {
    fn default() -> Self {
        Self(legacy::Client::builder(TokioExecutor::new()).build_http())
    }
}

impl Http {
    pub async fn fetch(&self, fetch: &Fetch) -> Answer {
        let start = Instant::now();
        let outcome = async { tokio::time::timeout(TIMEOUT, self.exchange(fetch)).await? }.await;
        let answer = outcome.unwrap_or_else(|e| Answer {
            body: format!("{e:#}"),
            ..Answer::default()
        });
        Answer {
            millis: start.elapsed().as_millis() as u64,
            ..answer
        }
    }

    async fn exchange(&self, fetch: &Fetch) -> Result<Answer> {
        let uri = format!("{}{}", fetch.via, fetch.path);
        let mut request = Request::builder().method(fetch.method.as_str()).uri(uri);
        for (name, value) in &fetch.headers {
            request = request.header(name, value);
        }
        let mut request = request.body(Empty::new())?;
        request
            .headers_mut()
            .entry(header::HOST)
            .or_insert(HeaderValue::from_static(HOST));

        let (head, body) = self.0.request(request).await?.into_parts();
        let body = body.collect().await?.to_bytes();
        let mut headers = BTreeMap::new();
        for name in head.headers.keys() {
            let values = head.headers.get_all(name).iter().map(HeaderValue::to_str);
            headers.insert(
                name.to_string(),
                values.collect::<Result<Vec<_>, _>>()?.join(", "),
            );
        }
        let text = body.split(|byte| *byte == 0).next().unwrap_or_default();
        let body = String::from_utf8_lossy(text).into_owned();
        Ok(Answer {
            status: head.status.as_u16(),
            headers,
            body,
            millis: 0,
        })
    }
}

#[derive(Default)]
pub struct Client {
    http: Http,
    load: Mutex<Option<Running>>,
}

impl Client {
    pub async fn handle(self: Arc<Self>, request: Request<Incoming>) -> Reply {
        let (head, body) = request.into_parts();
        let body = body.collect().await?.to_bytes();
        match head.uri.path() {
            "/fetch" => {
                let fetches: Vec<Fetch> = serde_json::from_slice(&body)?;
                let http = &self.http;
                let answers = futures::stream::iter(fetches)
                    .map(|fetch| async move { http.fetch(&fetch).await });
                json(answers.buffered(4).collect::<Vec<_>>().await)
            }
            "/start" => {
                let load = Running::start(self.http.clone(), serde_json::from_slice(&body)?)?;
                *self.load.lock().await = Some(load);
                json(())
            }
            "/progress" => json(
                self.load
                    .lock()
                    .await
                    .as_ref()
                    .context("no load")?
                    .progress(),
            ),
            "/stop" => json(
                self.load
                    .lock()
                    .await
                    .take()
                    .context("no load")?
                    .stop()
                    .await?,
            ),
            path => bail!("no such command: {path}"),
        }
    }
}
