//! The cache's part in fill. It speaks to the real agent as the VCL of `hitlane cache-config` does, but has
//! no secret worth the name, and turns to the origin by itself.

use bytes::Bytes;
use hitlane_caches::command::Command;
use hitlane_caches::varnish::raw::ACK;
use hitlane_routing::fill::HEADER;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header::HOST};

use super::{Body, Shared, empty};

/// Objects never change or expire, and all caches hash alike.
const HASH: &str = ":samesame:";

impl Shared {
    /// Responds to the agent, or `None` if the request is a client's.
    pub(super) async fn answer_agent(
        &self,
        target: &str,
        asked: &HeaderMap,
    ) -> Option<Response<Body>> {
        let command = asked.get("keep-alive")?;
        let step = match Command::read(command.as_bytes())?.0 {
            Command::Hello => {
                self.ask_agent("/varnish", target, asked, command).await;
                return Some(empty(StatusCode::OK));
            }
            Command::Agent => asked.get("hitlane-fill-step")?.to_str().ok()?,
            _ => return None,
        };
        let held = self.state.lock().objects.get(target).cloned();
        self.state.lock().counts.raw_requests += u64::from(matches!(step, "peek" | "through"));
        let raw = |hits: u8| format!("varnish {hits} 3600 0 0 false false false {HASH}");
        let (ack, object) = match (step, held) {
            ("peek" | "through", Some(object)) => (raw(1), object),
            ("through", None) => (raw(0), self.fetch(target).await?),
            ("take" | "check", Some(_)) => ("held".into(), Bytes::new()),
            ("take" | "check", None) => match self
                .store_from_agent(target, asked, asked.get(HEADER)?)
                .await
            {
                Some(_) => ("stored".into(), Bytes::new()),
                None => ("miss".into(), Bytes::new()),
            },
            _ => ("miss".into(), Bytes::new()),
        };
        let mut response = Response::new(object.into());
        response.headers_mut().insert(ACK, ack.try_into().ok()?);
        Some(response)
    }

    /// Gets an object from another member and stores it. With it comes the word for the sidecar.
    pub(super) async fn fill(
        &self,
        target: &str,
        asked: &HeaderMap,
    ) -> Option<(Bytes, HeaderValue)> {
        let (object, word) = self
            .store_from_agent(target, asked, asked.get("keep-alive")?)
            .await?;
        Some((object, word?))
    }

    async fn store_from_agent(
        &self,
        target: &str,
        asked: &HeaderMap,
        command: &HeaderValue,
    ) -> Option<(Bytes, Option<HeaderValue>)> {
        for path in ["/varnish", "/varnish/through"] {
            let (mut headers, object) = self.ask_agent(path, target, asked, command).await?;
            let word = headers.remove(HEADER);
            if headers.contains_key(ACK) {
                self.state
                    .lock()
                    .objects
                    .put(target.to_owned(), object.clone());
                return Some((object, word));
            } else if word? != "through" {
                break;
            }
        }
        None
    }

    async fn ask_agent(
        &self,
        path: &str,
        target: &str,
        asked: &HeaderMap,
        command: &HeaderValue,
    ) -> Option<(HeaderMap, Bytes)> {
        let mut headers =
            HeaderMap::from_iter([(HEADER, command.clone()), (HOST, asked.get(HOST)?.clone())]);
        headers.insert("hitlane-fill-target", target.try_into().ok()?);
        headers.insert("hitlane-fill-hash", HeaderValue::from_static(HASH));
        headers.insert(
            "hitlane-fill-secret",
            HeaderValue::from_static("thesameforeverycache"),
        );
        let answer = self
            .client
            .send_with("GET", *self.agent.get()?, path, headers)
            .await
            .ok()?;
        Some((answer.headers, answer.body))
    }
}
