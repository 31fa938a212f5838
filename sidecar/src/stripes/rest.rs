//! Finishes a download whose stripes do not match, from one response for the whole object.
//!
//! That is done only if the response begins with the bytes that the client has had. What the client ends
//! up with is then that response's body. Those bytes were spliced and never seen, so they are read again.

use std::future::poll_fn;

use hitlane_routing::stripes::{Download, Fallback, Retries};
use ring::digest::{Context, SHA256};

use super::reader::{Reader, SKIP_BYTES};
use super::source::{Opened, Source};
use crate::exchange::driver::Delivery;

/// The object's bytes from number `sent` on.
pub(super) async fn after(source: &Source, download: &Download, sent: u64) -> Option<Reader> {
    let mut had = Context::new(&SHA256);
    let mut had_first = None;
    let mut start = 0;
    while let Some(mut piece) = download.piece_at(start).filter(|_| start < sent) {
        piece.bytes.end = piece.bytes.end.min(sent);
        let opened = source.open(download, &piece, &mut Retries::default()).await;
        digest(
            &mut Reader::new(opened.ok()?),
            piece.bytes.end - start,
            &mut had,
        )
        .await?;
        start = piece.bytes.end;
        had_first.get_or_insert_with(|| had.clone());
    }
    // An object that has really changed must not be fetched whole, and most show it in their first stripe.
    let mut first = from_start(source.first(false, None).await.ok()?);
    begins_with(&mut first, sent.min(source.size), had_first?).await?;
    drop(first);

    source.fall_back(Some(Fallback::Unsteady)).ok()?;
    let mut whole = from_start(source.whole().await.ok()?);
    let response = &whole.delivery.response;
    (download.fits(response.status(), response.headers())).then_some(())?;
    begins_with(&mut whole, sent, had).await?;
    Some(whole)
}

fn from_start(delivery: Delivery) -> Reader {
    Reader::new(Opened { delivery, skip: 0 })
}

async fn begins_with(reader: &mut Reader, count: u64, expected: Context) -> Option<()> {
    let mut found = Context::new(&SHA256);
    digest(reader, count, &mut found).await?;
    (found.finish().as_ref() == expected.finish().as_ref()).then_some(())
}

async fn digest(reader: &mut Reader, mut count: u64, digest: &mut Context) -> Option<()> {
    let mut bytes = Vec::with_capacity(SKIP_BYTES as usize);
    while count > 0 {
        let most = count.min(SKIP_BYTES) as usize;
        let read = poll_fn(|cx| reader.poll_read(cx, &mut bytes, most));
        read.await.ok()?;
        digest.update(&bytes);
        count -= bytes.len() as u64;
        bytes.clear();
    }
    Some(())
}
