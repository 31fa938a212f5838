//! Former owners, and whom an agent may ask.

use std::time::Duration;

use hitlane_routing::fill::{Hint, gate::Gate};
use hitlane_routing::{RequestKind, Router, Settings, Table};
use hitlane_testkit::*;
use http::HeaderMap;
use proptest::prelude::*;

proptest! {
    #![proptest_config(seeded(64))]

    /// A weight of 0 drains a member.
    #[test]
    fn the_last_owner_is_named_first_and_an_owner_never_goes_through(
        history in prop::collection::vec(prop::collection::vec(0..4_u32, 6), 2..14),
    ) {
        let mut operator = with_fill();

        let mut before: Option<std::sync::Arc<Table>> = None;
        for weights in history {
            let members: Vec<_> = weights.iter().enumerate().map(|(n, &it)| member(n, it * 50)).collect();
            let table = operator.round(&members, 0);
            prop_assert!(table.former_lines().len() <= 8);
            let mut router = Router::new(table.clone(), None, 1);
            for key in (0..200).map(key) {
                let Some(route) = decide(&mut router, key, RequestKind::Copyable, 0) else { break };
                let hint = Hint::for_read(&router, &route, route.member, &[]).unwrap_or_default();
                prop_assert!(hint.owner.is_none());
                prop_assert!(!hint.former_owners.contains(&route.member));
                let last = before.as_ref().and_then(|it| table.find(&it.owner(key.content)?.name));
                if let Some(last) = last.filter(|&last| last != route.member) {
                    prop_assert_eq!(hint.former_owners.first(), Some(&last));
                }
            }
            before = Some(table);
        }
    }
}

fn with_fill() -> Operator {
    Operator::new(settings(|it| {
        it.fill = Some(Default::default());
        it.handoff.duration = Duration::ZERO;
    }))
}

#[test]
fn a_member_that_fails_is_left_alone_for_longer_each_time() {
    let table = new_table(&members(2), Settings::default());
    let [peer, other] = [0, 1].map(|index| table.id(index));
    let mut gate = Gate::default();
    assert!(gate.shun(peer, 0) && !gate.shun(peer, 500) && gate.shun(peer, 1000));
    assert!(!gate.allows(peer, &table, 2999) && gate.allows(peer, &table, 3000));
    assert!(gate.allows(other, &table, 2999));
    gate.trust(peer);
    gate.shun(peer, 3000);
    assert!(!gate.allows(peer, &table, 3999) && gate.allows(peer, &table, 4000));
}

#[test]
fn the_gate_shuts_for_a_missed_purge_or_an_uncacheable_url_and_opens_by_itself() {
    let table = new_table(&members(2), Settings::default());
    let peer = table.id(1);
    let mut gate = Gate::default();
    gate.suspect(peer, &table, 0);
    gate.trust(peer);
    gate.follow(&table);
    assert!(!gate.allows(peer, &table, 19_999) && gate.allows(peer, &table, 20_000));
    gate.follow(&new_table(&members(1), Settings::default()));
    assert!(
        gate.allows(peer, &table, 0),
        "one that has left is forgotten"
    );

    gate.note_uncacheable(7, 0);
    assert!(!gate.allows_through(7, 119_999));
    assert!(gate.allows_through(8, 0) && gate.allows_through(7, 120_000));
}

#[test]
fn only_a_method_that_can_change_an_object_outdates_it() {
    let mut router = new_router(2, Settings::default());
    let table = router.table().clone();
    let asked = HeaderMap::new();
    let outdates = ["GET", "OPTIONS", "TRACE", "PUT", "POST", "DELETE"].map(|method| {
        let method = method.parse().unwrap();
        let request =
            hitlane_routing::Request::new(table.key_rule(), &method, b"a", "/", &asked, false);
        router.decide(&request, 0).unwrap().is_unsafe()
    });
    assert_eq!(outdates, [false, false, false, true, true, true]);
}
