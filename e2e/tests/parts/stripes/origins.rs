//! Origins that serve a whole download well, and its ranges badly.

use anyhow::{Context, Result, ensure};

use super::{STRIPE, download, start};
use crate::{fill::on_both_caches, pool::Start};

on_both_caches!(in stripes:
    replicas_with_their_own_etags_give_whole_downloads,
    a_whole_200_for_the_last_range_gives_a_whole_download,
    an_origin_that_refuses_or_shortens_ranges_gives_whole_downloads,
    a_folder_of_one_time_links_is_read_unstriped_after_the_first,
);

const LENGTH: usize = 8 * STRIPE;

fn replicas_with_their_own_etags_give_whole_downloads(member: Start) -> Result<()> {
    let (files, pool) = start(member)?;
    let text = files.put("/unsteady", 1, LENGTH)?;
    (0..4).try_for_each(|_| download(pool.front(), "/unsteady", &text))?;
    ensure!(pool.metric("stripe_fallbacks_total", "unsteady")? == 3);
    ensure!(pool.metric("broken_downloads_total", "")? == 0);
    Ok(())
}

fn a_whole_200_for_the_last_range_gives_a_whole_download(member: Start) -> Result<()> {
    let (files, pool) = start(member)?;
    files.put("/no_ranges/last_whole", 1, LENGTH)?;
    let text = files.put("/last_whole", 1, LENGTH)?;
    (0..2).try_for_each(|_| download(pool.front(), "/last_whole", &text))
}

fn an_origin_that_refuses_or_shortens_ranges_gives_whole_downloads(member: Start) -> Result<()> {
    let (files, pool) = start(member)?;
    for path in ["/refusing", "/strict", "/capped", "/endless"] {
        let text = files.put(path, 1, 2_000_000)?;
        (0..2).try_for_each(|_| download(pool.front(), path, &text).context(path))?;
    }
    Ok(())
}

/// Only the first stripe's response can say that a download is private, and by then its link is spent.
fn a_folder_of_one_time_links_is_read_unstriped_after_the_first(member: Start) -> Result<()> {
    let (files, pool) = start(member)?;
    for folder in ["once", "signed"] {
        let [first, later @ ..] = [1, 2, 3].map(|n| format!("/{folder}/{n}"));
        ensure!(download(pool.front(), &first, &files.put(&first, 1, LENGTH)?).is_err());
        for path in &later {
            download(pool.front(), path, &files.put(path, 1, LENGTH)?)?;
            ensure!(files.sent(path)? == (1, LENGTH));
        }
    }
    Ok(())
}
