//! Origins that serve a whole download well, and its ranges badly.

use anyhow::{Result, ensure};

use super::{STRIPE, download, start};
use crate::fill::on_both_caches;
use crate::pool::Start;

on_both_caches!(in stripes:
    replicas_with_their_own_etags_give_whole_downloads,
    a_whole_200_for_the_last_range_gives_a_whole_download,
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

/// Only the first stripe's response can say that a download is private, and by then its link is spent.
fn a_folder_of_one_time_links_is_read_unstriped_after_the_first(member: Start) -> Result<()> {
    let (files, pool) = start(member)?;
    let text = files.put("/once/first", 1, LENGTH)?;
    ensure!(download(pool.front(), "/once/first", &text).is_err());
    for path in ["/once/second", "/once/third"] {
        download(pool.front(), path, &files.put(path, 1, LENGTH)?)?;
        ensure!(files.sent(path)? == (1, LENGTH));
    }
    Ok(())
}
