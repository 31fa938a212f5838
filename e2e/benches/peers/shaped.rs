//! Real nginx caches, each behind a link of its own, and an origin of large files.

use std::{fs, net::SocketAddr, time::Duration};

use anyhow::{Context, Result};
use hitlane_e2e::command::output;
use serde_json::Value;
use tempfile::TempDir;

use crate::process::{self, LOAD_CORE, Process};
use crate::proxy::Member;

pub const MEMBERS: usize = 4;

/// Makes a network namespace for each member.
pub fn make_links() -> Result<()> {
    for n in 0..MEMBERS {
        for line in [
            format!("ip netns add m{n}"),
            format!("ip link add name m{n} type veth peer name eth0 netns m{n}"),
            format!("ip address add 10.9.{n}.1/24 dev m{n}"),
            format!("ip link set dev m{n} up"),
            format!("ip -n m{n} address add 10.9.{n}.2/24 dev eth0"),
            format!("ip -n m{n} link set dev eth0 up"),
        ] {
            output(&line)?;
        }
    }
    Ok(())
}

/// Limits what each member sends, to so many Mbit/s.
pub fn shape(rate: Option<u32>) -> Result<()> {
    let queue = rate.map_or("pfifo".into(), |rate| {
        format!("tbf rate {rate}mbit burst 256k latency 50ms")
    });
    (0..MEMBERS).try_for_each(|n| {
        output(&format!("tc -n m{n} qdisc replace dev eth0 root {queue}")).map(drop)
    })
}

/// The bytes that have come over each link.
pub fn received() -> Result<Vec<f64>> {
    let of = |n| {
        let link: Value = serde_json::from_str(&output(&format!("ip -j -s link show m{n}"))?)?;
        link[0]["stats64"]["rx"]["bytes"]
            .as_f64()
            .context("no count")
    };
    (0..MEMBERS).map(of).collect()
}

pub struct Caches {
    pub list: Vec<Member>,
    _processes: Vec<Process>,
    files: TempDir,
}

impl Caches {
    /// Empty caches of `capacity` MiB each. They store a request that is not for a stripe whole.
    pub fn start(stripe: u64, capacity: u64) -> Result<Self> {
        let files = TempDir::new()?;
        let dir = files.path().display().to_string();
        fs::create_dir(format!("{dir}/small"))?;
        fs::write(format!("{dir}/small/0"), "0")?;
        let config = format!("{dir}/nginx.conf");
        fs::write(
            &config,
            include_str!("conf/files.conf").replace("@DIR@", &dir),
        )?;
        let mut processes = vec![Process::start(LOAD_CORE, &format!("nginx -c {config}"))?];
        process::wait("the origin", || {
            process::serves(([127, 0, 0, 1], 8000).into())
        })?;

        let mut template =
            include_str!("conf/striped.conf").replace("@CAPACITY@", &format!("{capacity}m"));
        for part in ["http", "server", "location"] {
            let printed = output(&format!(
                "hitlane cache-config nginx --stripes {stripe}Mi --part {part}"
            ))?;
            template = template.replace(&format!("@{part}@"), &printed);
        }
        let mut list = Vec::new();
        for n in 0..MEMBERS {
            let name = format!("m{n}");
            let dir = format!("{dir}/m{n}");
            let config = format!("{dir}/nginx.conf");
            let origin = format!("10.9.{n}.1:8000");
            fs::create_dir(&dir)?;
            fs::write(
                &config,
                template.replace("@DIR@", &dir).replace("@ORIGIN@", &origin),
            )?;
            let line = format!("ip netns exec {name} nginx -c {config}");
            processes.push(Process::start(LOAD_CORE, &line)?);
            let address = SocketAddr::from(([10, 9, n as u8, 2], 8080));
            process::wait(&name, || process::serves(address))?;
            list.push(Member {
                address,
                in_service: true,
            });
        }
        Ok(Self {
            list,
            _processes: processes,
            files,
        })
    }

    /// Gives the origin a file of zeros.
    pub fn put(&self, name: &str, bytes: u64) -> Result<()> {
        Ok(fs::File::create(self.files.path().join(name))?.set_len(bytes)?)
    }

    /// The bytes that the origin has sent since this was last called.
    pub fn take_sent(&self) -> Result<u64> {
        std::thread::sleep(Duration::from_millis(500));
        let log = self.files.path().join("sent");
        let sent = fs::read_to_string(&log)?
            .lines()
            .flat_map(str::parse::<u64>)
            .sum();
        fs::write(log, "")?;
        Ok(sent)
    }
}
