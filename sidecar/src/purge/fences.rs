//! Keeps fills from undoing a purge or a write, by telling the members' fill listeners first.

use std::sync::Arc;

use futures::future::{join, join_all};
use futures::{StreamExt, stream};
use hitlane_routing::fill::Hint;
use hitlane_routing::fill::gate::PEER_WAIT;
use hitlane_routing::route::Peer;
use hitlane_routing::{Route, Table, millis};
use hitlane_upstream::{Outgoing, Upstream, encode};
use http::{HeaderName, HeaderValue, Method};
use tokio::time::timeout;

use super::forwarder::RECEIPT_WAIT;
use crate::fill::control::Reply;
use crate::fill::message::{Cipher, ControlMessage, MODE, TOKEN};
use crate::message::head::Head;
use crate::pool::state::Pool;

/// The most members asked at once.
pub(super) const AT_ONCE: usize = 512;

/// As many names as a cache takes in one header. The table soon has the rest.
const MAX_MISSED: usize = 20;

/// The time allowed for the purge of each stripe. A fence runs out only if its sidecar has died.
const MILLIS_PER_STRIPE: u64 = 10;

/// While this lasts, no member fills. It is lifted when it is dropped.
pub(super) struct Fence {
    cipher: Arc<Cipher>,
    host: Vec<u8>,
    purge: u64,
    members: Vec<Arc<Upstream>>,
    /// The names of those that did not reply, and may be filling all the same.
    pub(super) unfenced: Vec<String>,
    /// The names of those that the purge has missed. Nobody is to fill from them.
    pub(super) missed: Vec<String>,
}

impl Fence {
    /// `members` are in the table's order. `None` if the pool has no fill.
    pub(super) async fn raise(
        pool: &Pool,
        table: &Table,
        members: &[Arc<Upstream>],
        host: &[u8],
        stripes: u64,
    ) -> Option<Self> {
        let cipher = pool.cipher()?;
        let filling = (0..)
            .zip(members)
            .filter(|(index, _)| table.may_fill(*index));
        let mut fence = Self {
            cipher: cipher.clone(),
            host: host.into(),
            purge: rand::random(),
            members: filling.map(|(_, member)| member.clone()).collect(),
            unfenced: Vec::new(),
            missed: Vec::new(),
        };
        let lasts = millis(2 * table.settings().purge.timeout + PEER_WAIT + RECEIPT_WAIT)
            + stripes * MILLIS_PER_STRIPE;
        let purge = fence.purge;
        let control = ControlMessage::Fence { purge, lasts };
        fence.unfenced = tell(fence.members.clone(), &cipher, host, &control).await;
        Some(fence)
    }
}

impl Drop for Fence {
    fn drop(&mut self) {
        let members = std::mem::take(&mut self.members);
        let host = std::mem::take(&mut self.host);
        let control = ControlMessage::Lift {
            purge: self.purge,
            missed: self.missed.drain(..).take(MAX_MISSED).collect(),
        };
        let cipher = self.cipher.clone();
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move { tell(members, &cipher, &host, &control).await });
        }
    }
}

/// Gives the names of the members that did not reply.
async fn tell(
    members: Vec<Arc<Upstream>>,
    cipher: &Cipher,
    host: &[u8],
    control: &ControlMessage,
) -> Vec<String> {
    let tell_one = |member: Arc<Upstream>| async move {
        let reply = control.send(&member, cipher, host).await;
        (reply == Reply::Unanswered).then(|| member.name.clone())
    };
    let silent = stream::iter(members)
        .map(tell_one)
        .buffer_unordered(AT_ONCE);
    silent.filter_map(std::future::ready).collect().await
}

/// Has the former owners of a URL that is about to be written drop it, and its owner stop asking them
/// for it: they may hold it under other hashes too.
pub(crate) async fn announce_write(
    pool: &Pool,
    route: &Route,
    outdated: &Hint,
    table: &Table,
    head: &Head,
) -> Option<()> {
    let find = |&member| Some(pool.routing()?.target(Peer::Member(member))?.upstream);
    let cipher = pool.cipher()?;
    let owner = find(&route.member)?;
    let mut headers = head.for_probe();
    headers.insert(
        HeaderName::try_from(TOKEN).ok()?,
        cipher.token().try_into().ok()?,
    );
    headers.insert(
        HeaderName::try_from(MODE).ok()?,
        HeaderValue::from_static("drop"),
    );
    let request = &Outgoing::whole(encode(
        &Method::HEAD,
        head.target_bytes(),
        &headers,
        &Default::default(),
    ));
    let drops = outdated
        .former_owners
        .iter()
        .filter_map(find)
        .map(|former| async move { timeout(PEER_WAIT, former.ask(request, PEER_WAIT)).await });
    let names = outdated
        .former_owners
        .iter()
        .filter_map(|&id| table.member(id));
    let control = ControlMessage::Written {
        url: route.url(),
        former_owners: names.map(|it| it.name.clone()).collect(),
    };
    join(join_all(drops), control.send(&owner, &cipher, head.host())).await;
    Some(())
}
