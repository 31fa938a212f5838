//! The three locality modes in three zones.

use std::ops::Range;

use hitlane::harness::{Client, Sidecar};
use hitlane_sim::workload::Zipf;

use super::{Rig, position, until};

const ZONES: [&str; 6] = ["a", "b", "c", "a", "b", "c"];
const SIZE: u64 = 1000;
const REQUESTS: u64 = 2400;

async fn start(mode: &str) -> Rig {
    Rig::start(
        &format!("{{locality: {{mode: {mode}}}}}"),
        &ZONES,
        100,
        &ZONES[..3],
    )
    .await
}

/// Sends Zipf 0.8 through each zone's proxy, and returns the bytes that crossed zones.
async fn browse(rig: &Rig, seeds: Range<u64>, requests: u64) -> u64 {
    let zones = seeds
        .zip(rig.sidecars.iter().map(Sidecar::address).enumerate())
        .map(|(seed, (zone, proxy))| async move {
            let objects = Zipf::new(3000, 0.8, seed).take(requests as usize / 3);
            let tally = Client::new()
                .load(
                    1,
                    objects.map(|object| (proxy, format!("/{object}?size={SIZE}"))),
                )
                .await;
            assert_eq!(tally.failures, 0, "{:?}", tally.first_failure);
            let remote = tally
                .servers
                .iter()
                .filter(|(server, _)| ZONES[position(server)] != ZONES[zone]);
            remote.map(|(_, answers)| answers * SIZE).sum::<u64>()
        });
    futures::future::join_all(zones).await.into_iter().sum()
}

#[tokio::test]
async fn zebra_lies_between_the_other_modes_and_all_survive_the_loss_of_a_zone() {
    let mut cross_zone = Vec::new();
    let mut fetches = Vec::new();
    for mode in ["Disabled", "Popular", "Always"] {
        let mut rig = start(mode).await;
        let bytes = browse(&rig, 0..3, REQUESTS).await;
        let share = |part: u64| part as f64 / REQUESTS as f64;
        println!(
            "{mode}: cross-zone {:.3}, origin {:.3}",
            share(bytes / SIZE),
            share(rig.origin.fetches())
        );
        cross_zone.push(share(bytes / SIZE));
        fetches.push(share(rig.origin.fetches()));

        until("the operator reports the same share", || {
            let reported = rig
                .plane
                .stats(rig.sidecars[0].proxy().pool())
                .unwrap()
                .pool;
            let crossed = reported.cross_zone_bytes as f64 / reported.counts.bytes as f64;
            (crossed - share(bytes / SIZE)).abs() < 0.1
        })
        .await;

        // The caches of zone a crash, and nobody tells the proxies.
        drop([rig.caches.remove(3), rig.caches.remove(0)]);
        assert!(browse(&rig, 3..6, 300).await >= 100 * SIZE);
    }
    assert!(
        cross_zone.is_sorted_by(|a, b| *a > b + 0.1) && cross_zone[2] == 0.0,
        "{cross_zone:?}"
    );
    assert!(fetches.is_sorted_by(|a, b| a + 0.02 < *b), "{fetches:?}");
}
