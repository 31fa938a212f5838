//! `hitlane check`: finds the usual mistakes, and says how to mend each.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use anyhow::ensure;
use console::style;
use hitlane_crds::{CacheServer, ContentPool};
use hitlane_routing::PoolName;
use k8s_openapi::api::core::v1::Pod;
use kube::{Api, ResourceExt};
use serde::Serialize;

use super::findings::{self, Finding, KnownPools, Severity};
use super::risks::{self, Surroundings};
use super::{Survey, View, culprits, mesh, operator, printable, sidecars};

const AFTER_HELP: &str = "\
The exit status is 1 if there is an error, and 0 if there are only warnings.

Examples:
  kubectl hitlane check
  kubectl hitlane check varnish -n shop
  kubectl hitlane check -A -o json";

/// The command line of `hitlane check`.
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    #[command(flatten)]
    survey: Survey,
}

#[derive(Serialize)]
struct Report {
    /// How many objects were looked at, by kind.
    checked: BTreeMap<&'static str, usize>,
    findings: Vec<Finding>,
    /// Sidecars and gateways whose metrics could not be read.
    unasked: usize,
    #[serde(skip)]
    place: String,
}

/// Prints the findings, and fails if any is an error.
pub async fn run(args: Args) -> anyhow::Result<()> {
    let view = View::open(&args.survey.place, &args.survey.scope)?;
    let (pools, mut servers, pods) =
        tokio::try_join!(view.pools(), view.list::<CacheServer>(), view.list::<Pod>())?;
    let is_wanted = |name: &str| view.pool.as_ref().is_none_or(|wanted| wanted == name);
    servers.retain(|server| is_wanted(&server.spec.pool));
    let is_wanted_client = |pod: &&Pod| {
        view.pool.is_none()
            || findings::pools_of(pod)
                .iter()
                .any(|pool| is_wanted(&pool.name))
    };
    let clients: Vec<_> = pods
        .iter()
        .filter(|pod| findings::is_client(pod))
        .filter(is_wanted_client)
        .collect();
    let known = known_pools(&view, &pools, &clients).await;

    let (absence, around) = tokio::join!(
        operator::absence(&view, &pools),
        Surroundings::read(&view, &pods)
    );
    let mut findings = Vec::new();
    for pool in &pools {
        match &absence {
            // What status says may have been over for long.
            Some(absence) => findings.push(Finding::error(
                pool,
                absence.reason(),
                absence,
                absence.fix(),
            )),
            None => findings.extend(
                findings::of_pool(pool, &pods)
                    .into_iter()
                    .chain(culprits::of_pool(pool)),
            ),
        }
        findings.extend(risks::of_pool(pool, &servers, &pods, &around));
    }
    let current = servers.iter().filter(|_| absence.is_none());
    findings.extend(current.filter_map(|server| findings::of_server(server, &pools, &pods)));
    findings.extend(
        clients
            .iter()
            .flat_map(|pod| findings::of_client(pod, &known)),
    );
    findings.extend(
        clients
            .iter()
            .filter_map(|pod| mesh::of_client(pod, &known)),
    );
    // Of a pool that is missing or closed to the pod, a finding has told already.
    let matters = |pod: &Pod, pool: &str| {
        pool.parse::<PoolName>().is_ok_and(|name| {
            let own = pod.namespace().unwrap_or_default();
            let is_open = |it: &ContentPool| name.namespace == own || it.spec.access.allows(&own);
            is_wanted(&name.name) && (known.get(&name)).is_none_or(|it| it.iter().any(is_open))
        })
    };
    let (cut_off, unasked) = match view.client() {
        Some(client) => sidecars::ask(client, &pods, absence.is_some(), matters).await,
        None => Default::default(),
    };
    findings.extend(cut_off);
    findings.sort_by_key(|finding| finding.severity);
    let errors = findings
        .iter()
        .filter(|finding| finding.severity == Severity::Error)
        .count();
    let checked = [
        ("pools", pools.len()),
        ("members", servers.len()),
        ("clients", clients.len()),
    ]
    .into();
    args.survey.output.print(&Report {
        checked,
        findings,
        unasked,
        place: view.place(),
    })?;
    ensure!(errors == 0, "found {errors} to mend");
    Ok(())
}

/// The pools that clients name. One that the user may not read is left out, and so gets no verdict.
async fn known_pools(view: &View, pools: &[ContentPool], clients: &[&Pod]) -> KnownPools {
    let mut known: KnownPools = pools
        .iter()
        .map(|pool| (pool.pool_name(), Some(pool.clone())))
        .collect();
    let named = clients.iter().flat_map(|pod| findings::pools_of(pod));
    for name in named
        .filter(|name| !known.contains_key(name))
        .collect::<BTreeSet<_>>()
    {
        if let Some(client) = view.client()
            && let Ok(pool) = Api::<ContentPool>::namespaced(client.clone(), &name.namespace)
                .get_opt(&name.name)
                .await
        {
            known.insert(name, pool);
        }
    }
    known
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for finding in &self.findings {
            let severity = match finding.severity {
                Severity::Error => style("error").red(),
                Severity::Warning => style("warning").yellow(),
            };
            writeln!(
                f,
                "{severity}: {}: {}",
                style(&finding.object).bold(),
                printable(&finding.problem)
            )?;
            writeln!(f, "  reason: {}", printable(&finding.reason))?;
            writeln!(f, "  fix: {}\n", printable(&finding.fix))?;
        }
        if self.checked.values().all(|&count| count == 0) {
            return write!(
                f,
                "There is no ContentPool and no client {}. Choose another with -n, or all with -A.",
                self.place
            );
        }
        let [pools, members, clients] =
            ["pools", "members", "clients"].map(|kind| self.checked[kind]);
        let verdict = if self.findings.is_empty() {
            "All is well. "
        } else {
            ""
        };
        write!(
            f,
            "{verdict}Checked: pools {pools}, members {members}, pods that want a sidecar {clients}."
        )?;
        if self.unasked > 0 {
            write!(
                f,
                "\nSidecars that could not be asked whether they reach the operator: {}. That takes the right to get pods/proxy, and a way from the API server to their port 15079.",
                self.unasked
            )?;
        }
        Ok(())
    }
}
