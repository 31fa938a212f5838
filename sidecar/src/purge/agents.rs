//! Tells members' agents of purges and writes.

use std::time::Instant;

use futures::future::join_all;
use hitlane_routing::MemberId;
use hitlane_routing::fill::{Url, note::Note};
use hitlane_routing::purge::Selection;

use crate::fill::courier::{Agents, Told};

/// Gives the members on which a fill may have undone a purge that `began` then.
pub(super) async fn overlapped(
    agents: &Agents,
    selection: &Selection,
    missed: &[MemberId],
    began: Instant,
) -> Vec<MemberId> {
    let asked = agents.filling().map(|(member, courier)| async move {
        let note = Note::Purged {
            selection: selection.clone(),
            missed: missed.into(),
        };
        let told = courier.tell(note, began).await;
        matches!(told, Told::Answered(true) | Told::Unanswered).then_some(member)
    });
    join_all(asked).await.into_iter().flatten().collect()
}

/// Ends once the members have dropped what a write through `member` has outdated, so that its author reads
/// what they wrote. Any agent can pass that on to the others.
pub(crate) async fn written(agents: &Agents, member: MemberId, urls: Vec<Url>) {
    let at = Instant::now();
    let own = agents.courier(member);
    let other = (agents.filling()).find(|(id, it)| *id != member && !it.is_failing());
    for courier in own.into_iter().chain(other.map(|it| it.1)) {
        if let Told::Answered(_) = courier.tell(Note::Written(urls.clone()), at).await {
            return;
        }
    }
}
