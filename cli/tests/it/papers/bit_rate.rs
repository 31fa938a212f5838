//! Video streams on members whose bandwidth is limited.

use std::num::NonZeroU64;
use std::time::Instant;

use futures::future::join_all;
use hitlane::bed::{Client, Limits};

use super::Rig;

/// A segment is a second of video.
const SEGMENT: u64 = 128 << 10;

/// Six members that each carry two streams but not three, and eight titles, four with one owner.
async fn start(spread: u8) -> (Rig, Vec<String>) {
    let selection = format!(
        "strategy: MaxBitRate, targetBitRate: {}, spread: {spread}, window: 1",
        SEGMENT * 8
    );
    let spec = format!(
        "{{key: {{group: {{pathSegments: 2}}}}, hot: {{mode: Disabled}}, selection: {{{selection}}}}}"
    );
    let rig = Rig::start(&spec, &["a"; 6], 100, &["a"]).await;
    for cache in &rig.caches {
        cache.set_limits(Limits {
            bandwidth: NonZeroU64::new(SEGMENT * 29 / 10),
            ..Limits::default()
        });
    }
    let table = rig.proxies[0].table().unwrap();
    let owner = |title: &String| {
        let key = table.key_rule().key(
            Client::HOST.as_bytes(),
            &format!("{title}/0"),
            &http::HeaderMap::new(),
        );
        table.line().owner(key.content).unwrap()
    };
    let titles_of = |(member, count)| {
        let titles = (0..).map(|title| format!("/video/{title}"));
        titles
            .filter(move |title| owner(title) == member)
            .take(count)
    };
    let titles = [(0, 4), (1, 1), (2, 1), (3, 1), (4, 1)]
        .into_iter()
        .flat_map(titles_of)
        .collect();
    (rig, titles)
}

/// Fetches one segment of every title at once, and returns each one's share of the target rate.
async fn play(rig: &Rig, titles: &[String], segment: u32) -> Vec<f64> {
    let (client, start) = (&Client::new(), Instant::now());
    let streams = titles.iter().map(|title| async move {
        let answer = client
            .get(
                rig.addresses[0],
                &format!("{title}/{segment}?size={SEGMENT}"),
            )
            .await
            .unwrap();
        assert_eq!(answer.body.len() as u64, SEGMENT);
        1.0 / start.elapsed().as_secs_f64()
    });
    join_all(streams).await
}

#[tokio::test]
async fn spread_two_brings_every_stream_to_the_target_where_spread_one_starves_some() {
    let ((one, titles), (two, _)) = tokio::join!(start(1), start(2));
    let asked = || {
        two.caches
            .iter()
            .map(|cache| cache.counts().requests)
            .sum::<u64>()
    };
    let mut good_rounds = 0;
    for segment in 0..60 {
        let before = asked();
        let (starved, rates) =
            tokio::join!(play(&one, &titles, segment), play(&two, &titles, segment));
        println!("spread 1: {starved:.2?}\nspread 2: {rates:.2?}");
        assert!(starved.iter().any(|rate| *rate < 0.8), "{starved:?}");
        // With no copies left, every trial has ended.
        let settled = asked() - before == titles.len() as u64;
        good_rounds = if settled && rates.iter().all(|rate| *rate >= 1.0) {
            good_rounds + 1
        } else {
            0
        };
        if good_rounds == 2 {
            return;
        }
    }
    panic!("some stream never reached the target rate");
}
