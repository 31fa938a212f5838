//! Waiting for conditions, in place of sleeping.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

/// Far longer than anything should take: tests share two cores, and only a failing one waits it out.
const PATIENCE: Duration = Duration::from_secs(180);
const POLL: Duration = Duration::from_millis(500);

/// Repeats `check` until it succeeds. Its last error says why it never did.
pub fn until<T>(what: &str, check: impl FnMut() -> Result<T>) -> Result<T> {
    until_within(PATIENCE, what, check)
}

/// Repeats `holds` until it is true. An error counts as false.
pub fn until_true(what: &str, mut holds: impl FnMut() -> Result<bool>) -> Result<()> {
    until(what, || holds()?.then_some(()).context("it is not so"))
}

/// As [`until`], with a deadline of the test's own.
pub fn until_within<T>(
    limit: Duration,
    what: &str,
    mut check: impl FnMut() -> Result<T>,
) -> Result<T> {
    let start = Instant::now();
    loop {
        match check() {
            Err(_) if start.elapsed() < limit => sleep(POLL),
            result => return result.with_context(|| format!("waited {limit:?} until {what}")),
        }
    }
}

/// Repeats `check` for the whole `period`, and fails as soon as it does.
pub fn holds_for(
    period: Duration,
    what: &str,
    mut check: impl FnMut() -> Result<()>,
) -> Result<()> {
    let start = Instant::now();
    while start.elapsed() < period {
        check().with_context(|| format!("{what}: not so after {:.1?}", start.elapsed()))?;
        sleep(POLL);
    }
    Ok(())
}
