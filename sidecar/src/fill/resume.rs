//! A filled body on its way to the client. If the fill breaks off, the member is asked again with no
//! hint, and the client gets the rest from that response.
//!
//! That is done only if the second body begins with the bytes that the client has had. What the client
//! ends up with is then the second body, whole, even where no validator tells versions apart.

use std::{future::poll_fn, io, sync::Arc, time::Instant};

use bytes::{Buf, Bytes};
use futures::{StreamExt, stream::BoxStream};
use hitlane_upstream::Upstream;
use http::{HeaderValue, StatusCode, header, response::Parts};
use http_body::Frame;
use ring::digest::{Context, SHA256};

use crate::exchange::attempt::{self, Outbound};
use crate::exchange::meter::Meter;
use crate::exchange::relay::Relay;
use crate::pool::state::Pool;

pub(crate) struct Resumable {
    pool: Arc<Pool>,
    request: Arc<Outbound>,
    /// `None` once it has been asked again.
    member: Option<Arc<Upstream>>,
    identity: Identity,
    relay: Relay,
    /// What the client has had. The second body must begin with just that.
    sent: u64,
    digest: Context,
}

/// What two responses of one version have in common.
type Identity = (StatusCode, [Option<HeaderValue>; 5]);

fn identity(head: &Parts) -> Identity {
    let names = [
        header::ETAG,
        header::LAST_MODIFIED,
        header::CONTENT_RANGE,
        header::CONTENT_TYPE,
        header::CONTENT_ENCODING,
    ];
    (
        head.status,
        names.map(|name| head.headers.get(name).cloned()),
    )
}

impl Resumable {
    pub(crate) fn new(
        pool: Arc<Pool>,
        request: Arc<Outbound>,
        member: Arc<Upstream>,
        head: &Parts,
        relay: Relay,
    ) -> Self {
        Self {
            pool,
            request,
            member: Some(member),
            identity: identity(head),
            relay,
            sent: 0,
            digest: Context::new(&SHA256),
        }
    }

    pub(crate) fn into_frames(self) -> BoxStream<'static, io::Result<Frame<Bytes>>> {
        let next = |mut body: Self| async move { Some((body.next().await?, body)) };
        futures::stream::unfold(self, next).fuse().boxed()
    }

    async fn next(&mut self) -> Option<io::Result<Frame<Bytes>>> {
        let left = self.relay.size_hint().exact();
        match self.read().await? {
            Ok(frame) => {
                if let Some(data) = frame.data_ref().filter(|_| self.member.is_some()) {
                    self.sent += data.len() as u64;
                    self.digest.update(data);
                }
                Some(Ok(frame))
            }
            Err(error) => Some(self.resume(left).await.map(Frame::data).ok_or(error)),
        }
    }

    async fn read(&mut self) -> Option<io::Result<Frame<Bytes>>> {
        poll_fn(|cx| self.relay.poll_for(None, cx)).await
    }

    /// Goes over to a second response, and gives the first of its bytes that are new.
    async fn resume(&mut self, left: Option<u64>) -> Option<Bytes> {
        let timeouts = self.request.table.settings().timeouts.clone();
        let attempt = attempt::send(self.request.clone(), None, self.member.take()?, None, false);
        let again = tokio::time::timeout(timeouts.response, attempt)
            .await
            .ok()?
            .ok()?;
        let meter = Meter {
            pool: self.pool.clone(),
            member: None,
            cross_zone: false,
            arrived: Instant::now(),
            waited: again.latency,
            missed: None,
            sample: None,
            bytes: 0,
            is_cut_short: false,
        };
        self.relay = Relay::new(again.start, again.member, meter, &timeouts);
        let lengths = left.zip(self.relay.size_hint().exact());
        if identity(&again.head.parts) != self.identity
            || lengths.is_some_and(|(left, whole)| self.sent + left != whole)
        {
            return None;
        }
        let mut digest = Context::new(&SHA256);
        let mut to_skip = self.sent;
        let mut data = Bytes::new();
        while to_skip > 0 {
            data = self.read().await?.ok()?.into_data().ok()?;
            let skipped = to_skip.min(data.len() as u64);
            digest.update(&data[..skipped as usize]);
            data.advance(skipped as usize);
            to_skip -= skipped;
        }
        (digest.finish().as_ref() == self.digest.clone().finish().as_ref()).then_some(data)
    }
}
