//! A client gets one version at a time.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hitlane_e2e::{sandboxed, until_true};

use super::{download, file, make_hot, together};
use crate::cache;
use crate::pool::{NGINX, Pool};
use crate::site::{Object, Validator};
use crate::web::{HOST, ask, get};

#[sandboxed]
fn a_download_of_a_changed_file_is_all_of_one_version() -> Result<()> {
    let pool = Pool::start(NGINX, 4, 1)?;
    pool.site.define("/file", file());
    get(pool.front(), "/file")?;
    pool.site.change(HOST, "/file");
    let pieces = download(pool.front(), "/file", 32)?;
    ensure!(pieces.iter().all(|piece| piece.version().ok() == Some(0)));
    // Readers of its first byte make it hot on a machine of any speed, and the other members then
    // fetch the new version.
    let peek = || ask(pool.front(), "GET", "/file", &[("range", "bytes=0-0")]);
    until_true("a copy has disagreed", || {
        let client = |n| match n {
            0 => download(pool.front(), "/file", 32).map(Some),
            _ => (0..50).try_for_each(|_| peek().map(drop)).map(|()| None),
        };
        for pieces in together(8, client)?.into_iter().flatten() {
            let versions: Vec<_> = pieces.iter().map(|piece| piece.version().ok()).collect();
            assert_eq!(versions, [Some(0); 32]);
        }
        Ok(pool.metric("version_disagreements_total", "")? > 0)
    })
}

#[sandboxed]
fn a_live_playlist_never_goes_back() -> Result<()> {
    let pool = Pool::start(NGINX, 4, 1)?;
    let playlist = Object::default()
        .lifetime(2)
        .validator(Validator::None)
        .is_live(true);
    for (path, pause) in [("/quiet.m3u8", 140), ("/hot.m3u8", 0)] {
        pool.site.define(path, playlist.clone());
        let start = Instant::now();
        let mut versions = Vec::new();
        while start.elapsed() < Duration::from_secs(7) {
            versions.push(get(pool.front(), path)?.version()?);
            sleep(Duration::from_millis(pause));
        }
        versions.dedup();
        ensure!(
            versions.is_sorted() && versions.len() > 1,
            "{path}: {versions:?}"
        );
        let disagreements = pool.metric("version_disagreements_total", "")?;
        ensure!(
            (disagreements > 0) == (pause == 0),
            "{path}: {disagreements}"
        );
    }
    Ok(())
}

#[sandboxed]
fn a_write_shows_at_once_through_its_sidecar_and_within_a_second_through_another() -> Result<()> {
    let pool = Pool::start(cache::varnish_for_writes, 4, 2)?;
    let [writer, other] = [0, 1].map(|n| pool.sidecars[n].address.as_str());
    for validator in [Validator::Etag, Validator::Date, Validator::None] {
        let path = &format!("/{validator:?}");
        pool.site
            .define(path, Object::default().validator(validator));
        make_hot(other, path, 3)?;
        make_hot(writer, path, 3)?;
        get(other, path)?;
        ensure!(ask(writer, "PUT", path, &[])?.status == 204);
        let written = Instant::now();
        while written.elapsed() < Duration::from_millis(1500) {
            ensure!(get(writer, path)?.version()? == 1, "{path} is stale");
            let is_due = written.elapsed() > Duration::from_secs(1);
            ensure!(
                get(other, path)?.version()? == 1 || !is_due,
                "{path} stays stale"
            );
        }
    }
    Ok(())
}
