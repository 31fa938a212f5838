//! Carries out [`hitlane_routing::vetting`]: looks at members and replays purges while the operator is away.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::{StreamExt, future::join_all, stream};
use hitlane_routing::purge::{PurgeRecord, Reply};
use hitlane_routing::vetting::{self, Look, Looks, News, Vetting};
use hitlane_routing::{MemberId, Phase, Table};
use hitlane_upstream::{Dialing, Failure, TlsError, Upstream, Upstreams};
use tokio::time::sleep;

use super::doubts::{Doubts, Ways};
use super::state::Pool;
use crate::{fill::courier::Agents, state::table::Stored};

/// A sidecar that only changes to another replica of the operator looks at nobody.
const AWAY_AFTER: Duration = Duration::from_secs(1);

const AT_ONCE: usize = 128;
const REPLAY_EVERY: Duration = Duration::from_millis(250);

impl Pool {
    pub(crate) fn set_table(&self, table: Arc<Table>) -> Result<(), TlsError> {
        let mut doubts = self.doubts.lock();
        let left_out = doubts.vetting.left_out(&table);
        self.use_table(vetting::without(&table, &left_out).unwrap_or_else(|| table.clone()))?;
        (doubts.table, doubts.left_out, doubts.ways) = (Some(table), Some(left_out), None);
        Ok(())
    }

    /// Changes the doubts, and then the table in use if that must follow.
    fn vet<T>(&self, change: impl FnOnce(&mut Vetting, &Table) -> T) -> Option<T> {
        let mut doubts = self.doubts.lock();
        let table = doubts.table.clone()?;
        let result = change(&mut doubts.vetting, &table);
        let left_out = doubts.vetting.left_out(&table);
        if doubts.left_out.as_ref() != Some(&left_out)
            && let Some(vetted) = vetting::without(&table, &left_out)
        {
            let can_serve =
                vetted.settings().origin.is_some() || !vetted.line().holders().is_empty();
            if (can_serve || doubts.left_out.is_some()) && self.use_table(vetted).is_ok() {
                let names = left_out
                    .iter()
                    .take(10)
                    .map(|it| &table.members()[it.0].name);
                tracing::info!(pool = %self.name, left_out = ?Vec::from_iter(names), "vetted the members");
                doubts.left_out = Some(left_out);
            }
        }
        Some(result)
    }

    /// The table that is confirmed is to follow, as only that lets the members in doubt back in.
    pub(crate) fn note_confirmed(&self, is_confirmed: bool) {
        let mut doubts = self.doubts.lock();
        if !is_confirmed {
            doubts.since.get_or_insert_with(Instant::now);
        } else if doubts.since.take().is_some() {
            doubts.vetting.confirm();
        }
    }

    /// A member's address may change hands between two looks, if it is on this machine.
    pub(super) fn note_refusal(&self, member: MemberId) {
        if self.is_unconfirmed() {
            self.vet(|vetting, table| {
                if let Some(index) = table.position(member) {
                    vetting.note(table, index as u32, &Look::Refuses);
                }
            });
        }
    }

    pub(crate) fn is_confirmed(&self) -> bool {
        self.doubts.lock().since.is_none()
    }

    fn is_unconfirmed(&self) -> bool {
        (self.doubts.lock().since).is_some_and(|it| it.elapsed() >= AWAY_AFTER)
    }

    pub(crate) async fn resume(&self, stored: &Stored) {
        *self.doubts.lock() = Doubts {
            table: Some(stored.table.clone()),
            vetting: Vetting::resume(stored.looks.clone(), &stored.table, stored.gap),
            since: Instant::now().checked_sub(AWAY_AFTER),
            ..Doubts::default()
        };
        self.look_at_all().await;
    }

    pub(crate) fn owe(&self, purges: &[PurgeRecord]) {
        self.vet(|vetting, table| purges.iter().for_each(|it| vetting.owe(table, it)));
    }

    pub(crate) fn looks(&self) -> Looks {
        self.doubts.lock().vetting.looks().clone()
    }

    fn ways(&self) -> Option<Arc<Ways>> {
        let mut doubts = self.doubts.lock();
        if doubts.ways.is_none() {
            let table = doubts.table.clone()?;
            doubts.ways = Some(Arc::new(Ways {
                upstreams: Upstreams::new(&table, None, Dialing::default()).ok()?,
                agents: Agents::of(&table, None),
                table,
            }));
        }
        doubts.ways.clone()
    }

    pub(crate) async fn watch_members(&self) {
        loop {
            let period = self.doubts.lock().table.as_deref().map(vetting::period);
            let pause = sleep(period.unwrap_or(AWAY_AFTER));
            if self.is_unconfirmed() {
                self.look_at_all().await;
            }
            pause.await;
        }
    }

    async fn look_at_all(&self) -> Option<()> {
        let ways = self.ways()?;
        let members = ways.table.members();
        let up = (0..members.len() as u32).filter(|&it| members[it as usize].phase != Phase::Down);
        let looks = stream::iter(up).map(|index| {
            let ways = ways.clone();
            async move { Some((index, self.look_at(&ways, index).await?)) }
        });
        let looks: Vec<_> = looks.buffer_unordered(AT_ONCE).collect().await;
        self.is_unconfirmed().then_some(())?;
        self.vet(|vetting, _| {
            for (index, (look, news)) in looks.into_iter().flatten() {
                vetting.note(&ways.table, index, &look);
                news.into_iter()
                    .for_each(|it| vetting.hear(&ways.table, it));
            }
        })
    }

    async fn look_at(&self, ways: &Ways, index: u32) -> Option<(Look, Option<News>)> {
        let Ways { table, .. } = ways;
        let (step, pings) = {
            let vetting = &self.doubts.lock().vetting;
            let member = &table.members()[index as usize];
            (vetting.step(table), vetting.wants_fingerprint(member))
        };
        if let Some(agents) =
            (ways.agents.as_ref()).filter(|_| vetting::has_own_agent(table, index))
            && let Some(voucher) = agents.vouch(table.id(index), step).await
        {
            return Some((Look::Proven, voucher.news));
        }
        let has_tls = table.settings().tls.is_some();
        let member = &ways.upstreams.members[index as usize];
        let look = member.look(table.settings().timeouts.connect, pings && !has_tls);
        match look.await? {
            Look::Listens(_) if has_tls => Some((Look::Proven, None)),
            look => Some((look, None)),
        }
    }

    pub(crate) async fn replay_purges(&self) {
        loop {
            sleep(REPLAY_EVERY).await;
            if !self.doubts.lock().vetting.has_debts() {
                continue;
            }
            if !self.forwarder.has_late() && self.doubts.lock().since.is_none() {
                // By then the operator's own holds have come.
                sleep(AWAY_AFTER).await;
                self.vet(|vetting, _| (!self.forwarder.has_late()).then(|| vetting.forgive()));
            }
            if let Some(ways) = self.ways() {
                let members = ways.upstreams.members.iter().enumerate();
                join_all(members.map(|(index, it)| self.replay_to(&ways.table, index, it))).await;
            }
        }
    }

    async fn replay_to(&self, table: &Table, index: usize, upstream: &Upstream) -> Option<()> {
        let (member, settings) = (&table.members()[index], table.settings());
        loop {
            let request = self.doubts.lock().vetting.next_replay(member)?;
            let deadline = tokio::time::Instant::now() + settings.purge.timeout;
            let sent = upstream.purge(&request, settings, settings.timeouts.connect, deadline);
            let reply = match sent.await {
                Ok(status) => Reply::of(status, &settings.purge),
                Err(Failure::Connect(_) | Failure::PurgeTimeout(_)) => Reply::Away,
                Err(_) => Reply::Troubled,
            };
            self.vet(|vetting, _| vetting.replayed(member, reply))?
                .then_some(())?;
        }
    }
}
