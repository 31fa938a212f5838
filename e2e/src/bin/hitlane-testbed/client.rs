//! A client that makes requests from inside a pod, as the test tells it.

use std::sync::Arc;

use anyhow::{Context, bail};
use futures::StreamExt;
use hitlane_e2e::testbed::Fetch;
use http::Request;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::sync::Mutex;

use crate::fetch::Http;
use crate::load::Running;
use crate::server::{Reply, json};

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
