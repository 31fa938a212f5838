//! What a process uses, as the kernel counts it.

use std::{fs, time::Duration};

use anyhow::{Context, Result, ensure};

/// The time that its living threads have run, in user and kernel mode.
pub fn cpu(id: &str) -> Result<Duration> {
    let threads = fs::read_dir(format!("/proc/{id}/task"))?.flatten();
    let stats = threads.flat_map(|it| fs::read_to_string(it.path().join("schedstat")));
    let nanoseconds = stats
        .filter_map(|line| line.split(' ').next()?.parse::<u64>().ok())
        .sum();
    ensure!(nanoseconds > 0, "this kernel has no /proc/PID/schedstat");
    Ok(Duration::from_nanos(nanoseconds))
}

/// A field of its status, such as `VmRSS`, in MB.
pub fn megabytes(id: &str, field: &str) -> Result<f64> {
    let status = fs::read_to_string(format!("/proc/{id}/status")).context("it has ended")?;
    let mut lines = status.lines();
    let value = lines.find_map(|line| line.strip_prefix(field)?.split_whitespace().nth(1));
    Ok(value.context("no such field")?.parse::<f64>()? * 1024.0 / 1e6)
}
