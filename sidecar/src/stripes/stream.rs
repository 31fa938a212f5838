//! One piece of a download, from its request to its last byte. If its body breaks off, the rest is
//! asked of another member.

use std::{
    collections::VecDeque,
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use hitlane_routing::{
    MemberId,
    stripes::{Download, Piece, Retries, Trouble},
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    buffer::{Block, Lease},
    reader::Reader,
    rest,
    source::{Lost, Opened, Source},
};
use crate::{exchange::driver::Delivery, io::session::Session};

/// A member that holds a stripe may send nothing for this many times `timeouts.silence`.
const PATIENCE: u32 = 5;

pub(super) struct Stream {
    source: Arc<Source>,
    download: Download,
    /// What has yet to be read from a member.
    pub(super) piece: Piece,
    state: StreamState,
    /// What has been read ahead, in order.
    full: VecDeque<Bytes>,
    filling: Option<Block>,
    lease: Option<Lease>,
}

enum StreamState {
    /// It has a task of its own, so that its timeouts run true while the client stalls.
    Asking(AbortOnDropHandle<(Result<Reader, Lost>, Retries)>),
    Reading(Box<Reader>, Retries),
    Failed(Failure),
}

#[derive(Clone)]
pub(super) enum Failure {
    ClientLeft,
    Superseded,
    /// See [`Lost::Mismatched`].
    Mismatched,
    Other(String),
}

impl Stream {
    /// With a `lease`, it can be read ahead.
    pub(super) fn start(
        source: &Arc<Source>,
        download: &Download,
        piece: Piece,
        opened: Option<Opened>,
        lease: Option<Lease>,
    ) -> Self {
        let state = match opened {
            Some(opened) => StreamState::reading(source, Reader::new(opened), Retries::default()),
            None => StreamState::asking(source, download, &piece, Retries::default()),
        };
        Self {
            source: source.clone(),
            download: download.clone(),
            piece,
            state,
            full: VecDeque::new(),
            filling: None,
            lease,
        }
    }

    /// Takes all that the download lacks from one response, in place of stripes that do not match.
    pub(super) fn take_rest_whole(&mut self) {
        self.piece.bytes.end = self.download.bytes.end;
        let source = self.source.clone();
        let download = self.download.clone();
        let sent = self.piece.bytes.start;
        let task = async move {
            let rest = rest::after(&source, &download, sent).await;
            (rest.ok_or(Lost::Superseded), Retries::default())
        };
        self.state = StreamState::Asking(AbortOnDropHandle::new(tokio::spawn(task)));
    }

    /// The response that it is read from, once there is one.
    pub(super) fn delivery(&self) -> Option<&Delivery> {
        match &self.state {
            StreamState::Reading(reader, _) => Some(&reader.delivery),
            _ => None,
        }
    }

    /// Whether it is a member, and not the client, that the last poll was waiting for.
    pub(super) fn awaits_member(&mut self) -> bool {
        match &mut self.state {
            StreamState::Reading(reader, _) => {
                let relay = reader.delivery.response.body_mut().as_relay();
                relay.is_none_or(|relay| relay.awaits_member())
            }
            _ => true,
        }
    }

    /// The client's next bytes.
    pub(super) fn poll_for(
        &mut self,
        session: Option<&Session>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Bytes, Failure>>> {
        self.lease = None;
        let last = self.filling.take().filter(|it| !it.bytes.is_empty());
        self.full.extend(last.map(Block::freeze));
        if let Some(block) = self.full.pop_front() {
            return Poll::Ready(Some(Ok(block)));
        }
        while !self.piece.bytes.is_empty() {
            let left = self.left();
            let reader = ready!(self.state.poll_reader(&self.source, cx))?;
            match ready!(reader.poll_frame(session, cx, left)) {
                Ok(data) => {
                    self.advance(data.len());
                    return Poll::Ready(Some(Ok(data)));
                }
                Err(error) => self.ask_again(&error),
            }
        }
        Poll::Ready(None)
    }

    /// The member that has yet to send some of it.
    pub(super) fn sender(&self) -> Option<MemberId> {
        let delivery = self.delivery().filter(|_| !self.piece.bytes.is_empty());
        delivery?.member()
    }

    /// Reads into memory, as far as its member has sent, unless that is `busy`. A failure waits for its turn.
    pub(super) fn read_ahead(&mut self, cx: &mut Context<'_>, busy: &[MemberId]) {
        while !self.piece.bytes.is_empty()
            && let (left, Some(lease)) = (self.left(), &mut self.lease)
            && let Poll::Ready(Ok(reader)) = self.state.poll_reader(&self.source, cx)
            && !(reader.delivery.member()).is_some_and(|member| busy.contains(&member))
        {
            let block = (self.filling).get_or_insert_with(|| Block::new(lease));
            let before = block.bytes.len();
            let most = left.min(block.room() as u64);
            match reader.poll_read(cx, &mut block.bytes, most as usize) {
                Poll::Pending => return,
                Poll::Ready(Ok(())) => {
                    let count = block.bytes.len() - before;
                    let full = self.filling.take_if(|block| block.room() == 0);
                    self.full.extend(full.map(Block::freeze));
                    self.advance(count);
                }
                Poll::Ready(Err(error)) => self.ask_again(&error),
            }
        }
    }

    /// Drops what has been read ahead, and asks for it again.
    pub(super) fn shed(&mut self) {
        let held: usize = self.full.drain(..).map(|block| block.len()).sum();
        if held > 0 {
            self.piece.bytes.start -= held as u64;
            self.state = StreamState::asking(
                &self.source,
                &self.download,
                &self.piece,
                Retries::default(),
            );
        }
    }

    fn left(&self) -> u64 {
        self.piece.bytes.end - self.piece.bytes.start
    }

    fn advance(&mut self, count: usize) {
        self.piece.bytes.start += count as u64;
        if let (StreamState::Reading(_, retries), 1..) = (&mut self.state, count) {
            retries.progressed();
        }
    }

    fn ask_again(&mut self, error: &io::Error) {
        let failed = StreamState::Failed(Failure::Other(error.to_string()));
        if let StreamState::Reading(mut reader, mut retries) =
            std::mem::replace(&mut self.state, failed)
        {
            let relay = reader.delivery.response.body_mut().as_relay();
            if relay.is_some_and(|relay| relay.has_lost_client()) {
                self.state = StreamState::Failed(Failure::ClientLeft);
            } else if (self.source).retry(&mut retries, Trouble::Broken, &reader.delivery) {
                self.state =
                    StreamState::asking(&self.source, &self.download, &self.piece, retries);
            }
        }
    }
}

impl StreamState {
    fn asking(
        source: &Arc<Source>,
        download: &Download,
        piece: &Piece,
        mut retries: Retries,
    ) -> Self {
        let source = source.clone();
        let download = download.clone();
        let piece = piece.clone();
        let task = async move {
            let opened = source.open(&download, &piece, &mut retries).await;
            (opened.map(Reader::new), retries)
        };
        Self::Asking(AbortOnDropHandle::new(tokio::spawn(task)))
    }

    fn reading(source: &Source, mut reader: Reader, retries: Retries) -> Self {
        let is_held = reader.delivery.cache_status().is_stored();
        if let Some(relay) = reader.delivery.response.body_mut().as_relay()
            && let Some(routing) = source.pool.routing().filter(|_| is_held)
        {
            relay.set_patience(PATIENCE * routing.router.table().settings().timeouts.silence);
        }
        Self::Reading(Box::new(reader), retries)
    }

    fn poll_reader(
        &mut self,
        source: &Source,
        cx: &mut Context<'_>,
    ) -> Poll<Result<&mut Reader, Failure>> {
        if let Self::Asking(task) = self {
            *self = match ready!(Pin::new(task).poll(cx)) {
                Ok((Ok(reader), retries)) => Self::reading(source, reader, retries),
                Ok((Err(Lost::Mismatched), _)) => Self::Failed(Failure::Mismatched),
                Ok((Err(Lost::Superseded), _)) => Self::Failed(Failure::Superseded),
                Ok((Err(lost), _)) => Self::Failed(Failure::Other(lost.to_string())),
                Err(error) => Self::Failed(Failure::Other(error.to_string())),
            };
        }
        match self {
            Self::Asking(_) => Poll::Pending,
            Self::Reading(reader, _) => Poll::Ready(Ok(reader)),
            Self::Failed(failure) => Poll::Ready(Err(failure.clone())),
        }
    }
}
