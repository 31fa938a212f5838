//! Sends a message through a member to its fill listener.

use hitlane_routing::fill::gate::PEER_WAIT;
use hitlane_upstream::{Outgoing, Upstream};
use tokio::time::timeout;

use super::message::{CONTROL, Cipher, ControlMessage, DONE, REPLY, UNKEYED, WAITING};

/// What came of a [`ControlMessage`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reply {
    Done,
    Waiting,
    /// The member responded, and its listener did not.
    Unconfigured,
    /// The member is an nginx that does not tell its listener the key of a miss.
    Unkeyed,
    Unanswered,
}

impl ControlMessage {
    /// `host` picks the server in nginx. A cache with no configuration passes this to its origin.
    pub(crate) async fn send(&self, member: &Upstream, cipher: &Cipher, host: &[u8]) -> Reply {
        let start = b"OPTIONS /.well-known/hitlane-fill HTTP/1.1\r\nHost: ";
        let rest = format!(
            "\r\nUser-Agent: hitlane-fill\r\n{CONTROL}: {}\r\n\r\n",
            cipher.control(self)
        );
        let request = Outgoing::whole([start, host, rest.as_bytes()].concat());
        let Ok(Ok(head)) = timeout(PEER_WAIT, member.ask(&request, PEER_WAIT)).await else {
            return Reply::Unanswered;
        };
        match head.parts.headers.get(REPLY) {
            Some(word) if word == DONE => Reply::Done,
            Some(word) if word == WAITING => Reply::Waiting,
            Some(word) if word == UNKEYED => Reply::Unkeyed,
            _ => Reply::Unconfigured,
        }
    }
}
