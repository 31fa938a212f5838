//! Edits to the manifests, and restarts.

use super::*;

#[tokio::test]
async fn an_edit_moves_only_the_keys_that_must_move() {
    let (_origin, caches) = caches(5, 1000).await;
    let local = Local::start(&manifest(PLAIN, &caches, 0..3), &[]).await;
    let proxy = local.proxy().await;
    let of_three = owners(proxy).await;

    local
        .edit(manifest(PLAIN, &caches, [3, 2, 1, 0]), "reloaded")
        .await;
    let of_four = owners(proxy).await;
    assert!(
        of_three
            .iter()
            .zip(&of_four)
            .all(|(old, new)| old == new || new == "c3")
    );
    assert!((30..70).contains(&of_four.iter().filter(|owner| *owner == "c3").count()));

    local.edit(manifest(PLAIN, &caches, 1..4), "reloaded").await;
    let without_first = owners(proxy).await;
    assert!(
        of_four
            .iter()
            .zip(&without_first)
            .all(|(old, new)| (old == new) != (old == "c0"))
    );

    // A member is its name, whatever its address.
    local
        .edit(
            manifest(PLAIN, &caches, 1..4) + &server("c0", "assets", caches[4].address(), ""),
            "reloaded",
        )
        .await;
    assert_eq!(owners(proxy).await, of_four);
    assert!(caches[4].counts().requests > 30);
}

#[tokio::test]
async fn a_broken_edit_leaves_the_last_good_pool_serving() {
    let (_origin, caches) = caches(3, 1000).await;
    let good = manifest(PLAIN, &caches, 0..2);
    let local = Local::start(&good, &[]).await;
    let proxy = local.proxy().await;
    let before = owners(proxy).await;

    let third = |more| good.clone() + &server("c2", "assets", caches[2].address(), more);
    let edits = [
        (third("wieght: 5"), "spec.wieght"),
        (third("") + "spec: {pool: [", "line"),
        (String::new(), "no ContentPool"),
        (good.replace("assets", "renamed"), "--listen"),
    ];
    for (edit, cause) in edits {
        let complaint = local.edit(edit, "keeping the last good manifests").await;
        assert!(complaint.contains(cause), "{complaint}");
        assert_eq!(owners(proxy).await, before);
    }
    fs::remove_file(local.file()).unwrap();
    local.line(0, "No such file").await;
    assert_eq!(owners(proxy).await, before);

    local.edit(third(""), "reloaded").await;
    assert!(owners(proxy).await.contains(&"c2".to_owned()));
}

#[tokio::test]
async fn one_of_several_files_that_becomes_empty_is_a_broken_edit() {
    let (_origin, caches) = caches(1, 1000).await;
    let folder = TempDir::new().unwrap();
    let member = server("c0", "assets", caches[0].address(), "");
    fs::write(folder.path().join("pool.yaml"), member).unwrap();
    fs::write(folder.path().join("other.yaml"), pool("assets", PLAIN)).unwrap();
    let local = Local::start_in(folder, &["-f", "other.yaml"]).await;
    local.edit("", "pool.yaml has become empty").await;
    assert_eq!(owners(local.proxy().await).await, ["c0"; 200]);
    local.edit("# none\n", "has no CacheServer").await;
}

#[tokio::test]
async fn keys_keep_their_owners_over_a_restart() {
    let (_origin, caches) = caches(4, 1000).await;
    let local = Local::start(&manifest(PLAIN, &caches, 1..4), &[]).await;
    let first = owners(local.proxy().await).await;
    let folder = local.stop().await;

    // Planned from nothing, c0 would come first on the line and push all the others along.
    let local = Local::start_in(folder, &[]).await;
    assert_eq!(owners(local.proxy().await).await, first);
    local.edit(manifest(PLAIN, &caches, 0..4), "reloaded").await;
    let grown = owners(local.proxy().await).await;
    let local = Local::start_in(local.stop().await, &[]).await;
    assert_eq!(owners(local.proxy().await).await, grown);

    let folder = local.stop().await;
    fs::write(
        folder.path().join("pool.yaml"),
        manifest(PLAIN, &caches, [0, 2, 3]),
    )
    .unwrap();
    let local = Local::start_in(folder, &[]).await;
    let shrunk = owners(local.proxy().await).await;
    assert!(
        grown
            .iter()
            .zip(&shrunk)
            .all(|(old, new)| old == new || old == "c1")
    );

    let afresh = Local::start_in(local.stop().await, &["--state", "other.json"]).await;
    assert_ne!(owners(afresh.proxy().await).await, shrunk);
}

/// The file and the owners are those of release 0.1. Do not record them again.
#[tokio::test]
async fn a_recorded_state_file_gives_the_recorded_owners() {
    let (_origin, caches) = caches(4, 1000).await;
    let folder = tempfile::TempDir::new().unwrap();
    let state = include_str!("../../fixtures/state-0.1.json");
    fs::write(folder.path().join("state.json"), state).unwrap();
    let manifest = manifest("{}", &caches, 0..4);
    fs::write(folder.path().join("pool.yaml"), manifest).unwrap();
    let local = Local::start_in(folder, &["--state", "state.json"]).await;
    assert_eq!(
        owners(local.proxy().await).await[..64]
            .concat()
            .replace('c', ""),
        "2312203322102120013321031332110220133101131310212133112131003032"
    );
}
