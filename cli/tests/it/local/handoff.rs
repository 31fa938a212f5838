//! Handoffs and weight tuning, driven by real sidecars' reports over xDS.

use hitlane::harness::Tally;
use hitlane::local::{Manifests, Plane, Source};
use hitlane_routing::{Member, Phase};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::*;

const PACED: &str = "{handoff: {duration: 6s}, hot: {mode: Disabled}}";

/// How many of the objects that are read change hands.
const MOVING: u64 = 150;

async fn read(client: &Client, sidecars: &[Sidecar], objects: impl Iterator<Item = u64>) -> Tally {
    let addresses = sidecars.iter().map(Sidecar::address).cycle();
    let tally = client
        .load(4, addresses.zip(objects.map(|object| format!("/{object}"))))
        .await;
    assert_eq!(tally.first_failure, None);
    tally
}

/// The part of all keys that a member has, in a sidecar's table.
fn share(sidecar: &Sidecar, member: usize) -> f64 {
    let table = sidecar.proxy().table().unwrap();
    let cells: Vec<_> = table
        .members()
        .iter()
        .map(|member| member.intervals.len())
        .collect();
    cells
        .get(member)
        .map_or(0.0, |&own| own as f64 / cells.iter().sum::<u64>() as f64)
}

/// Who owns each object once the pool in `manifest` has settled.
fn owner_in(manifest: &str) -> impl Fn(u64) -> Member {
    let source = Source::read("pool", manifest.as_bytes()).unwrap();
    let plane = Plane::new(Manifests::parse(&[source]).unwrap().pools().unwrap());
    let table = plane.server().table(&"assets".parse().unwrap()).unwrap();
    move |object| {
        let key = table.key_rule().key(
            Client::HOST.as_bytes(),
            &format!("/{object}"),
            &Default::default(),
        );
        table.owner(key.content).unwrap().clone()
    }
}

/// Objects that belong to c9. Only they tell anything about its handoff.
fn objects_of_last(manifest: &str) -> Vec<u64> {
    let owner = owner_in(manifest);
    (0..)
        .filter(|&object| owner(object).name == "c9")
        .take(MOVING as usize)
        .collect()
}

/// Warms the pool in `start` with `objects`, applies `edit`, and reads on until the log says `done`.
/// Returns the requests that missed meanwhile, and the shares that c9 went through.
async fn hand_off(start: &str, edit: &str, objects: &[u64], done: &str) -> (u64, Vec<f64>) {
    // A pool that starts cold has nothing to protect, and switches at once.
    let owner = owner_in(start);
    let fill = objects.iter().map(|&object| {
        (
            owner(object).address.to_string().parse().unwrap(),
            format!("/{object}"),
        )
    });
    Client::new().load(4, fill).await;
    let local = Local::start(start, &[]).await;
    let client = Client::new();
    let sidecars = local.sidecars(2).await;
    let round = async || {
        let tally = read(&client, &sidecars, objects.iter().copied()).await;
        // A round takes a fraction of the second between reports, and more of them add nothing.
        tokio::time::sleep(Duration::from_millis(50)).await;
        tally.requests - tally.hits
    };
    // So does one that has reported no traffic.
    eventually("the sidecars have reported", async || {
        round().await == 0 && local.has_said("clients 3")
    })
    .await;
    let mut misses = 0;
    let mut shares = Vec::new();
    let load = eventually("the handoff ends", async || {
        misses += round().await;
        shares.push(share(&sidecars[0], 9));
        local.has_said(done) && [0.0, 0.1].contains(&share(&sidecars[0], 9))
    });
    tokio::join!(local.edit(edit, "reloaded"), load);
    eventually("both sidecars have the last table", async || {
        share(&sidecars[0], 9) == share(&sidecars[1], 9)
    })
    .await;
    misses += round().await;
    shares.push(share(&sidecars[0], 9));
    shares.dedup();
    (misses, shares)
}

#[tokio::test]
async fn a_newcomer_gets_its_keys_in_steps_and_each_costs_one_fetch() {
    let (origin, caches) = caches(10, 1000).await;
    let before = manifest(PACED, &caches, 0..9);
    let after = manifest(PACED, &caches, 0..10);
    let (misses, shares) = hand_off(
        &before,
        &after,
        &objects_of_last(&after),
        "member c9 is active",
    )
    .await;
    assert_eq!((misses, origin.fetches()), (MOVING, 2 * MOVING));
    assert!(shares.len() > 2 && shares.is_sorted(), "{shares:?}");
    assert_eq!(shares.last(), Some(&0.1));
}

#[tokio::test]
async fn a_drained_member_gives_up_its_keys_in_steps_and_each_costs_one_fetch() {
    let (origin, caches) = caches(10, 1000).await;
    let with =
        |more| manifest(PACED, &caches, 0..9) + &server("c9", "assets", caches[9].address(), more);
    let objects = objects_of_last(&with(""));
    let (misses, shares) = hand_off(
        &with(""),
        &with("drain: true"),
        &objects,
        "member c9 is drained",
    )
    .await;
    assert_eq!((misses, origin.fetches()), (MOVING, 2 * MOVING));
    assert!(
        shares.len() > 2 && shares.iter().rev().is_sorted(),
        "{shares:?}"
    );
    assert_eq!(shares.last(), Some(&0.0));
}

#[tokio::test]
async fn an_idle_pool_takes_a_newcomer_at_once() {
    let (_origin, caches) = caches(2, 1000).await;
    let local = Local::start(&manifest(PACED, &caches, 0..1), &[]).await;
    local.edit(manifest(PACED, &caches, 0..2), "reloaded").await;
    let table = local.sidecars(1).await[0].proxy().table().unwrap();
    assert_eq!(table.members()[1].phase, Phase::Active);
}

#[tokio::test]
async fn tuning_shrinks_a_small_cache_and_says_why() {
    let (origin, mut caches) = caches(3, 200).await;
    caches.push(Cache::start(&origin, 20).await.unwrap());
    let spec =
        "{weights: {tuning: {interval: 1s}}, handoff: {duration: 0s}, selection: {trials: Never}}";
    let local = Local::start(&manifest(spec, &caches, 0..4), &[]).await;
    let client = Client::new();
    let sidecars = local.sidecars(1).await;
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    eventually(
        "the small cache has lost a fifth of its share",
        async || {
            read(
                &client,
                &sidecars,
                (0..500).map(|_| rng.random_range(0..1000)),
            )
            .await;
            share(&sidecars[0], 3) < 0.2
        },
    )
    .await;
    assert!(
        local
            .line(0, "weight tuned from 100% to 85%")
            .await
            .contains("misses")
    );
}
