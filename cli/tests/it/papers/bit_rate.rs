//! Video streams on members whose bandwidth is limited.

use std::num::NonZeroU64;
use std::time::{Duration, Instant};

use futures::future::join_all;
use hitlane::harness::{Client, Limits};
use tokio::io::{AsyncWriteExt, copy, sink};
use tokio::net::TcpStream;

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
    let table = rig.sidecars[0].proxy().table().unwrap();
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
    let client = &Client::new();
    let start = Instant::now();
    let streams = titles.iter().map(|title| async move {
        let answer = client
            .get(
                rig.sidecars[0].address(),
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

#[tokio::test]
async fn a_slow_client_puts_no_member_on_trial() {
    // Far more than socket buffers hold. At the target rate it takes five seconds.
    const FILM: u64 = 25_000_000;
    let spec = format!(
        "{{selection: {{strategy: MaxBitRate, targetBitRate: {}}}}}",
        FILM * 8 / 5
    );
    let rig = Rig::start(&spec, &["a"; 2], 1, &["a"]).await;
    let address = rig.sidecars[0].address();
    let watch = |pause| async move {
        let mut stream = TcpStream::connect(address).await.unwrap();
        let request =
            format!("GET /film?size={FILM} HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n");
        stream.write_all(request.as_bytes()).await.unwrap();
        stream.readable().await.unwrap();
        tokio::time::sleep(Duration::from_secs(pause)).await;
        assert!(copy(&mut stream, &mut sink()).await.unwrap() > FILM);
    };
    watch(0).await;
    // Two slow answers would open a trial, in which the next request is copied.
    tokio::join!(watch(6), watch(6));
    watch(0).await;
    let asked: Vec<_> = rig
        .caches
        .iter()
        .map(|cache| cache.counts().requests)
        .collect();
    assert!(asked == [4, 0] || asked == [0, 4], "{asked:?}");
}
