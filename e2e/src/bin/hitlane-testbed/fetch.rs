//! Makes one request.

use std::{collections::BTreeMap, time::Duration};

use anyhow::Result;
use bytes::Bytes;
use hitlane_e2e::testbed::{Answer, Fetch, HOST};
use http::{HeaderValue, Request, header};
use http_body_util::{BodyExt, Empty};
use hyper_util::client::legacy;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;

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
        let outcome = async { tokio::time::timeout(TIMEOUT, self.exchange(fetch)).await? }.await;
        outcome.unwrap_or_else(|e| Answer {
            body: format!("{e:#}"),
            ..Answer::default()
        })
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
        })
    }
}
