//! The three processes of a pod that the operator runs. The test stands in for the operator, and sends the files.

use std::{collections::BTreeSet, fs, net::TcpStream, time::Duration};

use anyhow::{Context, Result, ensure};
use hitlane_caches::managed::{Engine, Files};
use hitlane_e2e::{command::command, holds_for, until};
use hitlane_routing::Report;
use hitlane_upstream::{Reach, agent::AgentDialer};
use hitlane_xds::ClientConfig;

use crate::agent;
use crate::hitlane::Sidecar;
use crate::pool::{Pool, address};
use crate::sandbox::{Process, path};
use crate::web::{RUNTIME, ask};

/// The suite's hundred connections, and a small machine.
pub const VARNISH_FLAGS: &str =
    "-p thread_pool_min=30 -p thread_queue_limit=1000 -p timeout_idle=60";

pub struct Tier {
    pub pool: Pool,
    /// Without them the origin cannot be reached.
    pub relays: Vec<Process>,
    engine: Engine,
    flags: String,
}

impl Tier {
    /// Two members that run the user's `config`, and a sidecar. `spec` has more fields of the pool.
    pub fn start(engine: Engine, config: &str, spec: &str) -> Result<Self> {
        Self::before("origin:80", engine, config, spec, "")
    }

    /// `flags` are for Varnish.
    pub fn before(
        origin: &str,
        engine: Engine,
        config: &str,
        spec: &str,
        flags: &str,
    ) -> Result<Self> {
        let spec = format!("{{fill: {{}}, origin: {{url: 'http://{origin}'}}, {spec}}}");
        let mut tier = Self {
            pool: Pool::apart(&spec)?,
            relays: Vec::new(),
            engine,
            flags: flags.into(),
        };
        tier.pool.set(0..2, "")?;
        for number in 0..2 {
            let (cache, folder) = (address(number), path(&format!("m{number}")));
            for name in ["config", "cache"] {
                fs::create_dir_all(folder.join(name))?;
            }
            let relay = cache.replace(":8080", ":15075");
            let line = format!("hitlane-sidecar relay --listen {relay} --origin {origin}");
            tier.relays
                .push(Process::start("relays", &mut command(&line), &relay)?);
            let flags = format!(
                "--engine {} --cache-listen {cache} --cache-size 268435456 --cache-folder {1}/cache --fill-config {1}/config",
                format!("{engine:?}").to_lowercase(),
                folder.display()
            );
            tier.pool
                .agents
                .insert(number, agent::start_with(&cache, &flags)?);
            tier.run(number)?;
        }
        tier.configure(config)?;
        tier.pool.await_filling(0..2)?;
        tier.pool.sidecars.push(Sidecar::start(0, "assets", "")?);
        // The members were down until they had their files. Not every origin has these paths.
        until("both are in service", || {
            holds_for(Duration::from_secs(2), "both serve", || {
                let server = |n| {
                    ask(tier.pool.front(), "GET", &format!("/probe/{n}"), &[])?
                        .header("hitlane-server")
                };
                ensure!((0..16).map(server).collect::<Result<BTreeSet<_>>>()?.len() == 2);
                Ok(())
            })
        })?;
        Ok(tier)
    }

    /// Starts a member's cache, as its container does.
    fn run(&mut self, number: usize) -> Result<()> {
        let (cache, name) = (address(number), format!("m{number}"));
        let mut script = command("sh -c");
        script.args([&self.engine.script(), "cache"]);
        script.args([path(&name).join("config"), path(&name)]);
        if self.engine == Engine::Varnish {
            let flags = format!("-a {cache} -s malloc,64m {VARNISH_FLAGS} {}", self.flags);
            script.args(flags.split_whitespace());
        }
        let process = Process::start(&name, &mut script, &agent::of(&cache))?;
        self.pool.processes.insert(number, process);
        Ok(())
    }

    pub fn restart(&mut self, number: usize) -> Result<()> {
        self.pool.stop(number)?;
        self.run(number)?;
        until("it listens again", || {
            Ok(TcpStream::connect(address(number)).map(drop)?)
        })
    }

    /// Sends each agent the user's files. A line `### NAME` starts another. It does not wait for the reload.
    pub fn configure(&self, config: &str) -> Result<()> {
        let name = if self.engine == Engine::Varnish {
            "shop.vcl"
        } else {
            "shop.conf"
        };
        let named = format!("{name}\n{config}");
        let files = named
            .split("### ")
            .filter_map(|it| it.split_once('\n'))
            .filter(|it| !it.1.is_empty());
        let files = Files::from_iter(files.map(|(name, text)| (name.into(), text.into())));
        let _context = RUNTIME.enter();
        let client = ClientConfig::new("http://127.0.0.1:18000".parse()?, "operator".to_owned());
        let pool = "default/assets".parse()?;
        let subscription = hitlane_xds::subscribe(client, "default/assets".parse()?, || {
            Report::Agent(Vec::new())
        });
        let (table, secret) = until("there is a table", || {
            let state = subscription.watch().borrow().clone();
            state.table.zip(state.agent_secret).context("none")
        })?;
        let dialer = AgentDialer::new(&pool, table.settings(), &secret, Reach::Machine)
            .context("no secret")?;
        (0..2).try_for_each(|n| {
            let agent = dialer
                .to(&format!("m{n}"), &address(n).parse()?)
                .context("no agent")?;
            let call = || agent.call::<()>("configure", &files, Duration::from_secs(5));
            until("the agent has the files", || Ok(RUNTIME.block_on(call())?))
        })
    }
}
