//! The cache's part in fill. It speaks to the real fill listener as the VCL of `hitlane cache-config`
//! does, but gives raw objects to anyone, and turns to the origin by itself.

use std::net::SocketAddr;

use bytes::Bytes;
use hitlane_routing::fill::{HEADER, raw::ACK};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, header::HOST};

use super::{Body, Shared, empty};

const REPLY: HeaderName = HeaderName::from_static("hitlane-fill-reply");

/// Objects never expire, and all caches hash alike.
const HELD: &str = "varnish 1 3600 0 0 false false false same";
const FETCHED: &str = "varnish 0 3600 0 0 false false false same";

impl Shared {
    /// Responds to another member's listener, or `None` if the request is a client's.
    pub(super) async fn answer_listener(
        &self,
        target: &str,
        asked: &HeaderMap,
    ) -> Option<Response<Body>> {
        let listener = *self.fill_listener.get()?;
        if asked.contains_key("hitlane-fill-control") {
            let mut headers = asked.clone();
            headers.insert("hitlane-fill-step", HeaderValue::from_static("control"));
            let reply = self
                .client
                .send_with("OPTIONS", listener, "/control", headers)
                .await;
            let mut response = empty(StatusCode::OK);
            let word = reply.ok().and_then(|mut reply| reply.headers.remove(REPLY));
            response
                .headers_mut()
                .extend(word.map(|word| (REPLY, word)));
            return Some(response);
        }
        let goes_through = asked.get("hitlane-fill-mode")? == "through";
        let held = {
            let mut state = self.state.lock();
            state.counts.raw_requests += 1;
            state.objects.get(target).cloned()
        };
        let (object, ack) = match held {
            Some(object) => (Some(object), HELD),
            None if goes_through => (self.fetch(target).await, FETCHED),
            None => (None, ""),
        };
        let (mut response, ack) = match object {
            Some(object) => (Response::new(object.into()), ack),
            None => (empty(StatusCode::NO_CONTENT), "miss"),
        };
        response
            .headers_mut()
            .insert(ACK, HeaderValue::from_static(ack));
        Some(response)
    }

    /// Gets an object from another member and stores it. With it comes the word for the sidecar.
    pub(super) async fn fill(
        &self,
        target: &str,
        asked: &HeaderMap,
    ) -> Option<(Bytes, HeaderValue)> {
        let listener: SocketAddr = *self.fill_listener.get()?;
        let url = format!("{} {target}", asked.get(HOST)?.to_str().ok()?);
        let mut headers = HeaderMap::from_iter([(HEADER, asked.get(HEADER)?.clone())]);
        headers.insert("hitlane-fill-target", target.try_into().ok()?);
        headers.insert("hitlane-fill-url", url.try_into().ok()?);
        headers.insert(
            "hitlane-fill-cache",
            HeaderValue::from_static("varnish same"),
        );
        for step in ["/peek", "/through"] {
            let mut answer = (self
                .client
                .send_with("GET", listener, step, headers.clone())
                .await)
                .ok()?;
            let word = answer.headers.remove(HEADER)?;
            if answer.headers.contains_key(ACK) {
                self.state
                    .lock()
                    .objects
                    .put(target.to_owned(), answer.body.clone());
                return Some((answer.body, word));
            } else if word != "through" {
                break;
            }
        }
        None
    }
}
