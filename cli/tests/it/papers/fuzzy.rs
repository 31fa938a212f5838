//! Fuzzy selection, with one of four members in trouble.

use std::time::Duration;

use hitlane::harness::Limits;

use super::Rig;

const RATE: u32 = 100;

/// Slows one member, waits until it has lost most of its traffic, and sees that none comes back.
async fn leaves(fuzzy: &str, delay: Duration) {
    // Only fuzzy selection may move the traffic: on a busy machine, an ejection could do it too.
    let timeouts = "timeouts: {connect: 20s, silence: 20s}";
    let spec = format!("{{selection: {{strategy: Fuzzy, fuzzy: {fuzzy}}}, {timeouts}}}");
    let rig = Rig::start(&spec, &["a"; 4], 1000, &["a"]).await;
    let mut load = rig.load(RATE);
    let fair = load.next().await.answered[0];
    assert!(fair >= RATE / 6, "{fair}");

    rig.caches[0].set_limits(Limits {
        delay,
        ..Limits::default()
    });
    load.until(|second| second.answered[0] <= fair / 4).await;
    for _ in 0..10 {
        let second = load.next().await;
        println!("{fuzzy}: {second:?}");
        assert!(
            second.answered[0] <= fair / 2,
            "traffic came back: {second:?}"
        );
    }
}

#[tokio::test]
async fn traffic_leaves_a_slow_or_a_loaded_member_and_stays_away() {
    // Each pool is blind to one of the two inputs, so each input is seen to work alone.
    tokio::join!(
        leaves(
            "{farRtt: 200ms, queueLimit: 100000}",
            Duration::from_secs(1)
        ),
        leaves("{farRtt: 1m, queueLimit: 20}", Duration::from_secs(2)),
    );
}
