//! Finds out whether the members on this machine pass fills to a listener, for the operator to know.

use std::collections::HashMap;
use std::net::UdpSocket;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::join_all;
use hitlane_routing::{Address, Phase, fill::gate::PEER_WAIT};
use hitlane_upstream::Upstream;

use super::state::{Filler, Members};
use crate::fill::control::Reply;
use crate::fill::message::{Cipher, ControlMessage};

/// A cache that is starting is looked for this often.
pub(super) const TICK: Duration = Duration::from_millis(250);

/// An unconfigured cache passes each check to its origin, so they are no more frequent than this.
const RECHECK: Duration = Duration::from_secs(5);

/// Varnish tries no connection to a listener for a quarter of a second after one was refused. So the
/// first check of a listener that has just started is repeated after this time, if it fails.
const SECOND_CHANCE: Duration = Duration::from_millis(300);

/// For a member elsewhere.
const RESOLVE_AGAIN: Duration = Duration::from_secs(60);

/// When each member is next due, unless its address or whether it is down changes first.
#[derive(Default)]
pub(super) struct Schedule(HashMap<String, (Address, bool, Instant)>);

impl Schedule {
    /// Checks the members that are due.
    pub(super) async fn run(&mut self, filler: &Filler) -> Option<()> {
        let members = filler.members()?;
        let Members {
            table,
            upstreams,
            cipher,
        } = &*members;
        upstreams.sweep();
        filler.sweep(table);
        let results = &filler.checks;
        let is_current = |name: &String| cipher.is_some() && table.find(name).is_some();
        self.0.retain(|name, _| is_current(name));
        results.lock().retain(|name, _| is_current(name));

        let cipher = cipher.as_ref()?;
        let now = Instant::now();
        let all = upstreams.members.iter().cloned().zip(table.members());
        let due = all.filter_map(|(upstream, member)| {
            let is_down = member.phase == Phase::Down;
            let is_settled = |(address, was_down, due): &(Address, bool, Instant)| {
                (address, *was_down) == (&member.address, is_down) && now < *due
            };
            (!self.0.get(&member.name).is_some_and(is_settled)).then_some((upstream, is_down))
        });
        let checks =
            due.map(
                |(member, is_down)| async move { (check(&member, cipher).await, member, is_down) },
            );
        for (reply, member, is_down) in join_all(checks).await {
            let (wait, is_configured) = match reply {
                None => (RESOLVE_AGAIN, None),
                Some(Reply::Unanswered) => (TICK, None),
                Some(Reply::Unconfigured) if !self.0.contains_key(&member.name) => {
                    (SECOND_CHANCE, None)
                }
                Some(reply) => (RECHECK, Some(reply == Reply::Done)),
            };
            let name = member.name.clone();
            let before = match is_configured {
                Some(is_configured) => results.lock().insert(name.clone(), is_configured),
                None => results.lock().remove(&name),
            };
            let pool = &filler.pool;
            match is_configured.filter(|_| before != is_configured) {
                Some(true) => tracing::info!(%pool, "member {name} can fill"),
                Some(false) if reply == Some(Reply::Unkeyed) => {
                    tracing::warn!(%pool, "member {name} cannot fill: print its configuration again with `hitlane cache-config nginx --key KEY`, where KEY is its proxy_cache_key")
                }
                Some(false) => {
                    tracing::warn!(%pool, "member {name} cannot fill: it lacks what `hitlane cache-config` prints")
                }
                None => {}
            }
            self.0
                .insert(name, (member.address().clone(), is_down, now + wait));
        }
        Some(())
    }
}

/// `None` for a member that is not on this machine.
async fn check(member: &Arc<Upstream>, cipher: &Cipher) -> Option<Reply> {
    let addresses = member.resolve(PEER_WAIT).await.ok()?;
    let mut addresses = addresses.iter();
    addresses.find(|address| UdpSocket::bind((address.ip(), 0)).is_ok())?;
    Some(
        ControlMessage::Check
            .send(member, cipher, b"hitlane-fill.invalid")
            .await,
    )
}
