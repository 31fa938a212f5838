//! Sends a message through a member to its fill listener.

use hitlane_routing::fill::gate::PEER_WAIT;
use tokio::time::timeout;

use super::peer::Upstream;
use crate::{
    io::connection::Outgoing,
    message::fill::{CONTROL, Cipher, ControlMessage, DONE, REPLY, UNKEYED, WAITING},
};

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

impl Upstream {
    /// `host` picks the server in nginx. A cache with no configuration passes this to its origin.
    pub(crate) async fn control(
        &self,
        cipher: &Cipher,
        host: &[u8],
        control: &ControlMessage,
    ) -> Reply {
        let start = b"OPTIONS /.well-known/hitlane-fill HTTP/1.1\r\nHost: ";
        let rest = format!(
            "\r\nUser-Agent: hitlane-fill\r\n{CONTROL}: {}\r\n\r\n",
            cipher.control(control)
        );
        let request = Outgoing {
            bytes: [start, host, rest.as_bytes()].concat().into(),
            upload: None,
            is_head: false,
        };
        let sent = timeout(PEER_WAIT, self.send(&request, drop, true, PEER_WAIT)).await;
        let Ok(Ok((head, connection))) = sent else {
            return Reply::Unanswered;
        };
        connection.drain_and_reuse();
        match head.parts.headers.get(REPLY) {
            Some(word) if word == DONE => Reply::Done,
            Some(word) if word == WAITING => Reply::Waiting,
            Some(word) if word == UNKEYED => Reply::Unkeyed,
            _ => Reply::Unconfigured,
        }
    }
}
