//! A flash crowd in a zone of two members, with four more in distant zones.

use std::time::Duration;

use hitlane::harness::Limits;

use super::{Load, Rig, Second};

const ZONES: [&str; 6] = ["a", "a", "b", "b", "c", "c"];
/// Requests a second. The crowd is twice what its zone can carry.
const CAPACITY: u32 = 40;
const CALM: u32 = 40;
const CROWD: u32 = 160;
const DISTANCE: Duration = Duration::from_millis(300);
const BOUND: Duration = Duration::from_millis(600);

/// Starts a pool, waits until it serves the calm load nearby, and sends the crowd.
async fn crowd(spec: &str) -> (Rig, Load, Second) {
    let rig = Rig::start(spec, &ZONES, 1000, &["a"]).await;
    for (cache, zone) in rig.caches.iter().zip(ZONES) {
        let delay = DISTANCE * u32::from(zone != "a");
        cache.set_limits(Limits {
            delay,
            service_time: Duration::from_secs(1) / CAPACITY,
            ..Limits::default()
        });
    }
    let mut load = rig.load(CALM);
    load.until(|second| second.answered[..2].iter().sum::<u32>() >= CALM * 8 / 10)
        .await;
    load.set_rate(CROWD);
    let first = load
        .until(|second| second.answered.iter().sum::<u32>() == CROWD)
        .await;
    (rig, load, first)
}

async fn nearest_zone_diverges() {
    let (_rig, mut load, first) = crowd("{locality: {mode: Always}}").await;
    let mut delays = vec![first.mean_delay];
    // Three seconds bound the connections that pile up, and are enough to see the slope.
    tokio::time::sleep(Duration::from_secs(2)).await;
    load.set_rate(0);
    for _ in 0..2 {
        delays.push(load.next().await.mean_delay);
    }
    println!("nearest zone: {delays:?}");
    assert!(delays.is_sorted() && delays[2] > 3 * BOUND, "{delays:?}");
}

async fn lyapunov_holds() {
    let settings = format!(
        "capacity: {CAPACITY}, delayBound: {}ms, preset: Delay",
        BOUND.as_millis()
    );
    let (_rig, mut load, _) = crowd(&format!(
        "{{selection: {{strategy: Lyapunov, lyapunov: {{{settings}}}}}}}"
    ))
    .await;
    let mut seconds = Vec::new();
    loop {
        seconds.push(load.next().await);
        println!("Lyapunov: {:?}", seconds.last());
        let Some(last) = seconds.last_chunk::<8>() else {
            continue;
        };
        let within = |member: usize| {
            last.iter()
                .map(|second| second.answered[member])
                .sum::<u32>()
                <= 8 * CAPACITY
        };
        if (0..ZONES.len()).all(within) && last.iter().all(|second| second.mean_delay < BOUND) {
            return;
        }
    }
}

#[tokio::test]
async fn members_stay_within_capacity_and_delay_bounded_where_the_nearest_zone_diverges() {
    nearest_zone_diverges().await;
    lyapunov_holds().await;
}
