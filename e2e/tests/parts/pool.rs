//! A pool over real caches, with any number of sidecars.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use hitlane_e2e::{until, until_true};

use crate::hitlane::{Local, Sidecar, metric_at};
use crate::sandbox::{Process, written};
use crate::site::Site;
use crate::web::get;
use crate::{agent, cache};

/// Where a member listens.
pub fn address(member: usize) -> String {
    format!("127.0.0.{}:8080", 11 + member)
}

/// Starts the member of this name at this address.
pub type Start = fn(&str, &str) -> Result<Process>;

pub const NGINX: Start = cache::member;

/// The flags that give `hitlane local` one agent for all members.
pub const AGENT: &str = "--fill 127.0.0.1:15077 --admin 127.0.0.1:15076";

/// Its members are named `m0`, `m1` and so on.
pub struct Pool {
    pub site: Site,
    pub sidecars: Vec<Sidecar>,
    pub processes: BTreeMap<usize, Process>,
    /// Empty unless they are [apart](Self::apart).
    pub agents: BTreeMap<usize, Process>,
    local: Option<Local>,
    spec: String,
    annotations: String,
    flags: &'static str,
    /// Each member's fields beside its pool and address.
    fields: BTreeMap<usize, String>,
    /// The members that have the address of another number.
    addresses: BTreeMap<usize, usize>,
}

impl Pool {
    /// With default settings.
    pub fn start(member: Start, members: usize, sidecars: u16) -> Result<Self> {
        Self::new("{}", "")?.with(member, members, sidecars)
    }

    /// With default settings and fill, once every member is known to be configured.
    pub fn filling(member: Start, members: usize, sidecars: u16) -> Result<Self> {
        let pool = Self::new("{fill: {}}", AGENT)?.with(member, members, sidecars)?;
        pool.await_filling(0..members)?;
        Ok(pool)
    }

    /// As [`Self::new`], but each member will have an agent of its own.
    pub fn apart(spec: &str) -> Result<Self> {
        agent::set_apart();
        Self::new(spec, "")
    }

    /// Only the origin runs so far. `flags` are for `hitlane local`.
    pub fn new(spec: &str, flags: &'static str) -> Result<Self> {
        Ok(Self {
            site: Site::start()?,
            sidecars: Vec::new(),
            processes: BTreeMap::new(),
            agents: BTreeMap::new(),
            local: None,
            spec: spec.into(),
            annotations: String::new(),
            flags,
            fields: BTreeMap::new(),
            addresses: BTreeMap::new(),
        })
    }

    pub fn with(mut self, member: Start, members: usize, sidecars: u16) -> Result<Self> {
        (0..members).try_for_each(|n| self.run(n, member))?;
        self.set(0..members, "")?;
        for number in 0..sidecars {
            self.sidecars.push(Sidecar::start(number, "assets", "")?);
        }
        Ok(self)
    }

    /// Starts a member's cache, empty, in place of any that runs there.
    pub fn run(&mut self, number: usize, member: Start) -> Result<()> {
        self.stop(number)?;
        let process = member(&format!("m{number}"), &address(number))?;
        self.processes.insert(number, process);
        if agent::are_apart() && !self.agents.contains_key(&number) {
            self.agents.insert(number, agent::start(&address(number))?);
        }
        Ok(())
    }

    pub fn stop(&mut self, number: usize) -> Result<()> {
        (self.processes.remove(&number)).map_or(Ok(()), |mut process| process.terminate())
    }

    /// Gives members these fields, such as `drain: true`, and adds those that are new. It does not
    /// wait for the reload.
    pub fn set(&mut self, members: impl IntoIterator<Item = usize>, fields: &str) -> Result<()> {
        (self.fields).extend(members.into_iter().map(|n| (n, fields.to_owned())));
        self.write()
    }

    /// Gives a member the address of the cache with this number.
    pub fn readdress(&mut self, member: usize, cache: usize) -> Result<()> {
        self.addresses.insert(member, cache);
        self.write()
    }

    /// Takes a member out of the manifests, and leaves its cache running.
    pub fn remove(&mut self, member: usize) -> Result<()> {
        self.fields.remove(&member);
        self.write()
    }

    fn write(&mut self) -> Result<()> {
        let start = "---\napiVersion: hitlane.dev/v1alpha1\nkind:";
        let mut manifests = format!(
            "{start} ContentPool\nmetadata: {{name: assets, annotations: {{{}}}}}\nspec: {}\n",
            self.annotations, self.spec
        );
        for (&n, fields) in &self.fields {
            manifests += &format!(
                "{start} CacheServer\nmetadata: {{name: m{n}}}\nspec: {{pool: assets, address: {:?}, {fields}}}\n",
                address(*self.addresses.get(&n).unwrap_or(&n))
            );
        }
        match &mut self.local {
            Some(local) => local.set(manifests)?,
            None => self.local = Some(Local::with_flags(&manifests, self.flags)?),
        }
        Ok(())
    }

    /// Restarts `hitlane local`, and with it the agent.
    pub fn restart_control_plane(&mut self) -> Result<()> {
        self.local.take().context("it runs")?.stop()?;
        self.set([], "")
    }

    /// Ends `hitlane local` with no warning. Any change starts it again.
    pub fn kill_control_plane(&mut self) {
        self.local = None;
    }

    /// Gives the pool another spec, and these annotations. It does not wait for the reload.
    pub fn respecify(&mut self, spec: &str, annotations: &str) -> Result<()> {
        self.spec = spec.into();
        self.annotations = annotations.into();
        self.write()
    }

    /// `hitlane local`, which has the agent.
    pub fn control_plane(&self) -> Result<&Process> {
        Ok(self.local.as_ref().context("it runs")?.process())
    }

    pub fn has_logged(&self, text: &str) -> Result<bool> {
        Ok((written("local.log")? + &written("agents.log").unwrap_or_default()).contains(text))
    }

    pub fn await_log(&self, text: &str) -> Result<()> {
        until_true(text, || self.has_logged(text))
    }

    /// Waits until every sidecar sends keys to just these members.
    pub fn await_serving(&self, members: &[usize]) -> Result<()> {
        let wanted: std::collections::BTreeSet<_> =
            members.iter().map(|n| format!("m{n}")).collect();
        until("the table has changed", || {
            for sidecar in &self.sidecars {
                let server =
                    |n| get(&sidecar.address, &format!("/probe/{n}"))?.header("hitlane-server");
                let serving = (0..16 * members.len()).map(server).collect::<Result<_>>()?;
                ensure!(wanted == serving, "{serving:?} serve");
            }
            Ok(())
        })
    }

    /// Where the first sidecar listens.
    pub fn front(&self) -> &str {
        &self.sidecars[0].address
    }

    /// The sum of a metric over the sidecars.
    pub fn metric(&self, name: &str, label: &str) -> Result<u64> {
        self.sidecars
            .iter()
            .map(|sidecar| sidecar.metric(name, label))
            .sum()
    }

    /// How many misses the agents have ended with this result.
    pub fn fills(&self, result: &str) -> Result<u64> {
        self.agent_metric("fills_total", result)
    }

    pub fn agent_metric(&self, name: &str, label: &str) -> Result<u64> {
        match agent::are_apart() {
            true => (self.agents.keys())
                .map(|&n| metric_at(&agent::admin(&address(n)), name, label))
                .sum(),
            false => metric_at("127.0.0.1:15076", name, label),
        }
    }

    /// Waits until it is known of each member whether it can fill.
    pub fn await_checks(&self, members: impl IntoIterator<Item = usize>) -> Result<()> {
        (members.into_iter()).try_for_each(|n| self.await_log(&format!("member m{n} can")))
    }

    pub fn await_filling(&self, members: impl IntoIterator<Item = usize>) -> Result<()> {
        (members.into_iter()).try_for_each(|n| self.await_log(&format!("member m{n} can fill")))
    }
}
