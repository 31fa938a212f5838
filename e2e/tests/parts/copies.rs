//! Situations from bug reports about hashing proxies, on real caches with default settings.

mod outliving;
mod retries;
mod spreading;
mod versions;

use std::{collections::BTreeSet, thread};

use anyhow::{Result, ensure};
use hitlane_e2e::until;

use crate::site::Object;
use crate::web::{Answer, ask, get};

const MEBIBYTE: usize = 1 << 20;

fn file() -> Object {
    Object::default().bytes(MEBIBYTE)
}

/// Reads a [`file`] as so many ranges.
fn download(front: &str, path: &str, ranges: usize) -> Result<Vec<Answer>> {
    let size = MEBIBYTE / ranges;
    let piece = |n: usize| {
        let range = format!("bytes={}-{}", n * size, (n + 1) * size - 1);
        let answer = ask(front, "GET", path, &[("range", &range)])?;
        ensure!(answer.status == 206, "{range}: {}", answer.status);
        Ok(answer)
    };
    (0..ranges).map(piece).collect()
}

/// Makes so many calls at once.
pub fn together<T: Send>(count: usize, call: impl Fn(usize) -> Result<T> + Sync) -> Result<Vec<T>> {
    thread::scope(|scope| {
        let call = &call;
        let threads: Vec<_> = (0..count).map(|n| scope.spawn(move || call(n))).collect();
        let join = |thread: thread::ScopedJoinHandle<'_, _>| thread.join().expect("no panic");
        threads.into_iter().map(join).collect()
    })
}

/// Reads a path at full speed until so many members serve it. One of a pool's is its stand-in, and does not.
pub fn make_hot(front: &str, path: &str, members: usize) -> Result<()> {
    until("the object is spread", || {
        let servers = (0..100).map(|_| get(front, path)?.header("hitlane-server"));
        let servers: BTreeSet<_> = servers.collect::<Result<_>>()?;
        ensure!(servers.len() == members, "it is served by {servers:?}");
        Ok(())
    })
}
