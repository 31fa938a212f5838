//! Which members a client uses while no operator answers for its table.

use hitlane_routing::purge::{PurgeRecord, Reply, mark};
use hitlane_routing::settings::{Fill, Origin};
use hitlane_routing::vetting::{Look, Looks, News, Vetting, without};

use super::*;

const CACHE: Look = Look::Listens(Some(1));
const STRANGER: Look = Look::Listens(Some(2));

fn pods(change: impl FnOnce(&mut Settings)) -> Arc<Table> {
    let addresses = [1, 2, 3].map(|it| ([10, 0, 0, it], 8080).into());
    new_table(&members_at(&addresses), settings(change))
}

fn serving(vetting: &Vetting, table: &Arc<Table>) -> Vec<u32> {
    let vetted = without(table, &vetting.left_out(table)).unwrap();
    let mut places = Vec::from_iter(vetted.line().holders().iter().map(|it| it.member));
    places.sort_unstable();
    places
}

/// Every member has been seen well, and then those at `places` have been seen so.
fn after(table: &Arc<Table>, places: std::ops::Range<u32>, looks: &[Look]) -> Vetting {
    let mut vetting = Vetting::default();
    (0..3).for_each(|index| vetting.note(table, index, &CACHE));
    for index in places {
        looks.iter().for_each(|it| vetting.note(table, index, it));
    }
    vetting
}

#[test]
fn a_member_that_was_away_is_used_again_only_if_its_address_cannot_have_changed_hands() {
    use Look::*;
    let (plain, with_agents) = (pods(|_| ()), pods(|it| it.fill = Some(Fill::default())));
    for (table, looks, is_used) in [
        (&plain, vec![Listens(None)], true),
        (&plain, vec![Refuses], false),
        (&plain, vec![Refuses, Refuses, CACHE], true),
        (&plain, vec![Silent, CACHE], true),
        (&plain, vec![Refuses, Listens(None)], false),
        (&plain, vec![Refuses, STRANGER, STRANGER], false),
        (&plain, vec![Silent, Silent, Refuses, CACHE], false),
        (&with_agents, vec![Refuses, CACHE], false),
        (&with_agents, vec![Silent, Silent, Proven], true),
    ] {
        let serving = serving(&after(table, 0..1, &looks), table);
        assert_eq!(serving.contains(&0), is_used, "{looks:?}");
        assert!(serving.ends_with(&[1, 2]));
    }
}

#[test]
fn one_that_looks_the_same_is_the_last_resort_after_the_origin() {
    let origin = Origin {
        address: "origin:80".parse().unwrap(),
        tls: None,
        host: None,
    };
    let (alone, with_origin) = (pods(|_| ()), pods(|it| it.origin = Some(origin)));
    let back = |table, look| {
        serving(
            &after(table, 0..3, &[Look::Silent, Look::Silent, look]),
            table,
        )
    };
    assert_eq!(back(&alone, CACHE), [0, 1, 2]);
    assert!(back(&alone, STRANGER).is_empty() && back(&with_origin, CACHE).is_empty());
}

#[test]
fn a_restart_forgets_no_doubt_and_a_long_one_adds_to_them() {
    let table = pods(|_| ());
    let stored = serde_json::to_string(after(&table, 0..1, &[Look::Silent, Look::Silent]).looks());
    let seen: Looks = serde_json::from_str(&stored.unwrap()).unwrap();
    let resumed = |looks: &Looks, gap| {
        let mut vetting = Vetting::resume(looks.clone(), &table, gap);
        assert!(serving(&vetting, &table).is_empty());
        for (index, look) in (0..).zip([CACHE, STRANGER, CACHE]) {
            vetting.note(&table, index, &look);
        }
        serving(&vetting, &table)
    };
    assert_eq!(resumed(&seen, 300_000), [2]);
    assert_eq!(resumed(&Looks::default(), 300_000), [0, 1, 2]);
    assert!(resumed(&Looks::default(), 600_001).is_empty());
}

#[test]
fn an_agents_newer_table_keeps_out_whom_it_holds_back() {
    let table = pods(|_| ());
    let mut newer = without(&table, &[(1, false)]).unwrap().spec().clone();
    newer.step += 1;
    let (newer, mut vetting) = (Table::new(newer).unwrap(), Vetting::default());
    assert_eq!(News::of(&table, vetting.step(&table)), None);
    vetting.hear(&table, News::of(&newer, vetting.step(&table)).unwrap());
    assert_eq!(serving(&vetting, &table), [0, 2]);
    vetting.confirm();
    assert_eq!(serving(&vetting, &table), [0, 1, 2]);
}

#[test]
fn a_member_serves_only_once_it_has_had_every_purge() {
    let table = pods(|_| ());
    let members = table.members();
    let purge = |bytes: usize, is_authorized| {
        let mut settled = Vec::from_iter(members[1..].iter().map(|it| mark(&it.name, &it.address)));
        settled.sort_unstable();
        PurgeRecord {
            request: vec![0; bytes].into(),
            is_authorized,
            settled,
            age: 0,
        }
    };
    let mut vetting = after(&table, 0..1, &[Look::Refuses, STRANGER]);
    vetting.owe(&table, &purge(1, true));
    vetting.owe(&table, &purge(2, false));
    assert_eq!(vetting.next_replay(&members[0]), None);
    vetting.note(&table, 0, &CACHE);
    for (bytes, reply, goes_on) in [
        (1, Reply::Refused, false),
        (1, Reply::Done, true),
        (2, Reply::Away, false),
        (2, Reply::Refused, true),
    ] {
        assert_eq!(serving(&vetting, &table), [1, 2]);
        assert_eq!(vetting.next_replay(&members[0]).unwrap().len(), bytes);
        assert_eq!(vetting.replayed(&members[0], reply), goes_on);
    }
    assert_eq!(serving(&vetting, &table), [0, 1, 2]);

    (0..100).for_each(|_| vetting.owe(&table, &purge(60_000, true)));
    while vetting.replayed(&members[0], Reply::Done) {}
    assert_eq!(serving(&vetting, &table), [1, 2]);
    vetting.forgive();
    assert_eq!(serving(&vetting, &table), [0, 1, 2]);
}
