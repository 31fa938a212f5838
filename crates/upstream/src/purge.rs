//! Sends a purge to one member, the same way from a sidecar and from the operator.

use std::time::Duration;

use hitlane_caches::command::Command;
use hitlane_routing::{Settings, purge::Reply, stripes};
use http::StatusCode;
use tokio::time::{Instant, timeout_at};

use crate::{Failure, Outgoing, Upstream, agent::purge_token};

impl Upstream {
    /// Sends each request that a purge stands for, up to the first that is not done. A member that held
    /// any of them has held the object. The `deadline` is for the first, and `connect` for a connection.
    pub async fn purge(
        &self,
        purge: &[u8],
        settings: &Settings,
        connect: Duration,
        mut deadline: Instant,
    ) -> Result<StatusCode, Failure> {
        let limit = settings.purge.timeout;
        let mut status = StatusCode::NOT_FOUND;
        let command = (settings.fill.as_ref()).map(|fill| Command::Purge.line(&purge_token(fill)));
        let command = command.unwrap_or_default();
        for bytes in stripes::purge::expand(purge) {
            let (start, rest) =
                bytes.split_at(memchr::memchr(b'\n', &bytes).map_or(0, |it| it + 1));
            let request = Outgoing::whole([start, command.as_bytes(), rest].concat());
            // Purging twice does no harm.
            let sent = timeout_at(deadline, self.ask(&request, connect)).await;
            let said = sent
                .map_err(|_| Failure::PurgeTimeout(limit))??
                .parts
                .status;
            deadline = Instant::now() + limit;
            if Reply::of(said, &settings.purge) != Reply::Done {
                return Ok(said);
            } else if !status.is_success() {
                status = said;
            }
        }
        Ok(status)
    }
}
