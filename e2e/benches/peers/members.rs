//! Members that cost as little as possible, for measuring the proxy alone.

use std::{fs, net::SocketAddr};

use anyhow::Result;
use tempfile::TempDir;

use crate::process::{self, LOAD_CORE, Process};
use crate::proxy::Member;

pub const HUGE: u64 = 5_000_000_000;

pub struct Members {
    pub list: Vec<Member>,
    _nginx: Process,
    _files: TempDir,
}

impl Members {
    pub fn start(count: usize) -> Result<Self> {
        let files = TempDir::new()?;
        let dir = files.path().display().to_string();
        fs::write(files.path().join("small"), vec![b'x'; 1 << 10])?;
        fs::write(files.path().join("large"), vec![b'x'; 1 << 20])?;
        fs::File::create(files.path().join("huge"))?.set_len(HUGE)?;
        let addresses: Vec<SocketAddr> = (0..count)
            .map(|_| process::free_address())
            .collect::<Result<_>>()?;
        let listens: Vec<_> = addresses
            .iter()
            .map(|address| format!("listen {address} backlog=4096;"))
            .collect();
        let config = format!("{dir}/nginx.conf");
        fs::write(
            &config,
            include_str!("conf/members.conf")
                .replace("@DIR@", &dir)
                .replace("@BODY@", &"x".repeat(1 << 10))
                .replace("@SERVERS@", &listens.join("\n")),
        )?;
        let nginx = Process::start(LOAD_CORE, &format!("nginx -c {config}"))?;
        process::wait("the members", || process::serves(addresses[0]))?;
        let list = addresses
            .into_iter()
            .map(|address| Member {
                address,
                in_service: true,
            })
            .collect();
        Ok(Self {
            list,
            _nginx: nginx,
            _files: files,
        })
    }
}
