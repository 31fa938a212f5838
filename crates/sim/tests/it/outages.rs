//! The times of docs/reference/failures.md, on the state machines that the sidecar runs.

use std::time::Duration;

use hitlane_routing::{Key, Millis, Settings};
use hitlane_sim::world::{Outage, World};

/// Sends a request every 10 ms. Gives the failed requests, the longest wait, and the requests
/// that the first cache served.
fn traffic(world: &mut World, requests: u32) -> (usize, Millis, usize) {
    let mut failed = 0;
    let mut longest = 0;
    let mut on_first = 0;
    for number in 0..requests {
        world.wait(Duration::from_millis(10));
        let key = Key::of_name(&number.to_le_bytes());
        let sent = world.now();
        let served = world.request(0, key, 1);
        failed += usize::from(served.is_none());
        on_first += usize::from(served.is_some_and(|served| served.cache == 0));
        longest = longest.max(world.now() - sent);
    }
    (failed, longest, on_first)
}

#[test]
fn a_member_with_any_outage_is_ejected_once_in_the_stated_time_and_restored() {
    for (outage, errors, wait) in [
        (Outage::Refusing, 0..1, 0..1),
        (Outage::Frozen, 0..1, 2000..2050),
        (Outage::Stuck, 0..1, 10_000..10_300),
        (Outage::Failing, 3..5, 0..1),
    ] {
        let mut world = World::uniform(Settings::default(), 4, 1000, 1, 1).unwrap();
        let (_, _, share) = traffic(&mut world, 1000);
        world.caches[0].outage = Some(outage);
        let (failed, longest, _) = traffic(&mut world, 1000);
        assert!(errors.contains(&failed), "{outage:?}: {failed} failed");
        assert!(wait.contains(&longest), "{outage:?}: {longest} ms");
        world.caches[0].outage = None;
        world.wait(Duration::from_secs(13));
        assert_eq!(traffic(&mut world, 1000), (0, 0, share), "{outage:?}");
        assert_eq!(world.routers[0].members.failovers().ejections, 1);
    }
}

#[test]
fn an_outage_of_the_origin_ejects_nobody_and_sends_nothing_twice() {
    for outage in [Outage::Failing, Outage::Stuck] {
        let mut world = World::uniform(Settings::default(), 4, 1000, 1, 1).unwrap();
        (world.caches.iter_mut()).for_each(|cache| cache.outage = Some(outage));
        assert_eq!(traffic(&mut world, 500).0, 500);
        let asked: u64 = world.caches.iter().map(|cache| cache.load).sum();
        assert_eq!(asked, 500);
        assert_eq!(world.routers[0].members.failovers(), Default::default());
    }
}

#[test]
fn retry_on_hides_a_failing_member_and_asks_at_most_three() {
    let mut settings = Settings::default();
    settings.retry.on = vec![503];
    let mut world = World::uniform(settings, 6, 1000, 1, 1).unwrap();
    world.caches[0].outage = Some(Outage::Failing);
    assert_eq!(traffic(&mut world, 500).0, 0);
    for cache in &mut world.caches {
        cache.outage = Some(Outage::Failing);
        cache.load = 0;
    }
    assert_eq!(traffic(&mut world, 1).0, 1);
    assert_eq!(world.caches.iter().map(|cache| cache.load).sum::<u64>(), 3);
}
