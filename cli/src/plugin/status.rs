//! `hitlane status`: pools, their members and their interval lines.

use std::fmt;
use std::time::Duration;

use console::{Term, style};
use hitlane_crds::{
    CacheServer, CacheServerStatus, ContentPool, ContentPoolStatus, Figures, conditions,
};
use hitlane_routing::Plan;
use kube::ResourceExt;
use serde::Serialize;

use super::{Output, Survey, View, curve, line, operator, printable};
use crate::output::{self, percent};

/// The operator writes figures every few seconds, and a handoff takes at most a step a second.
const REFRESH: Duration = Duration::from_secs(1);

/// An idle pool keeps its last ratios.
const RATIOS_COVER: Duration = Duration::from_secs(60);

const EXAMPLES: &str = "\
Examples:
  kubectl hitlane status
  kubectl hitlane status varnish --watch
  kubectl hitlane status -A -o json";

/// The command line of `hitlane status`.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Keep showing changes until interrupted
    #[arg(short, long)]
    watch: bool,
    #[command(flatten)]
    survey: Survey,
}

#[derive(Serialize)]
struct Report {
    /// Why all that follows is old.
    #[serde(skip_serializing_if = "Option::is_none")]
    stale: Option<String>,
    pools: Vec<Pool>,
    #[serde(skip)]
    place: String,
}

#[derive(Serialize)]
struct Pool {
    namespace: String,
    name: String,
    #[serde(flatten)]
    status: Option<ContentPoolStatus>,
    members: Vec<Member>,
    #[serde(skip)]
    plan: Plan,
    #[serde(skip)]
    is_stale: bool,
}

#[derive(Serialize)]
struct Member {
    name: String,
    #[serde(flatten)]
    status: CacheServerStatus,
    /// Its position in the plan, which gives its letter on the line.
    #[serde(skip)]
    index: Option<usize>,
}

/// Prints the status once, or on every change.
pub async fn run(args: Args) -> anyhow::Result<()> {
    let view = View::open(&args.survey.place, &args.survey.scope)?;
    let mut text = args.survey.output.render(&read(&view).await?)?;
    if !args.watch {
        return output::print(text);
    }
    let terminal = Term::stdout();
    let mut shown = String::new();
    let mut trouble = None;
    let in_place = terminal.is_term() && args.survey.output == Output::Text;
    loop {
        if text != shown {
            if in_place {
                terminal.clear_screen()?;
            }
            output::print(format_args!("{text}\n"))?;
            shown.clone_from(&text);
        }
        tokio::time::sleep(REFRESH).await;
        // An API server that restarts should not end the watch.
        match read(&view).await.map_err(|error| format!("{error:#}")) {
            Ok(report) => {
                text = args.survey.output.render(&report)?;
                if trouble.take().is_some() {
                    shown.clear();
                }
            }
            Err(error) if trouble.as_ref() != Some(&error) => {
                eprintln!("warning: {}; trying again", trouble.insert(error))
            }
            Err(_) => {}
        }
    }
}

async fn read(view: &View) -> anyhow::Result<Report> {
    let (pools, servers) = tokio::try_join!(view.pools(), view.list::<CacheServer>())?;
    let stale = operator::absence(view, &pools)
        .await
        .map(|it| it.to_string());
    let pools = (pools.into_iter()).map(|pool| Pool::new(pool, &servers, stale.is_some()));
    Ok(Report {
        pools: pools.collect::<Result<_, _>>()?,
        stale,
        place: view.place(),
    })
}

impl Pool {
    fn new(mut pool: ContentPool, servers: &[CacheServer], is_stale: bool) -> anyhow::Result<Self> {
        let table = pool.status.as_mut().and_then(|status| status.table.take());
        let plan = table
            .map(|table| table.plan())
            .transpose()?
            .unwrap_or_default();
        let name = pool.name_any();
        let namespace = pool.namespace();
        let member = |server: &CacheServer| {
            let name = server.member_name();
            let index = plan.members.iter().position(|member| member.name == name);
            Member {
                name,
                index,
                status: server.status.clone().unwrap_or_default(),
            }
        };
        let own = servers
            .iter()
            .filter(|server| server.spec.pool == name && server.metadata.namespace == namespace);
        let mut members: Vec<_> = own.map(member).collect();
        members.sort_by_key(|member| member.index.unwrap_or(usize::MAX));
        Ok(Self {
            namespace: namespace.unwrap_or_default(),
            name,
            status: pool.status,
            members,
            plan,
            is_stale,
        })
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.pools.is_empty() {
            return write!(f, "There is no ContentPool {}.", self.place);
        }
        if let Some(why) = &self.stale {
            writeln!(f, "{}\n", style(printable(why)).red())?;
        }
        self.pools.iter().try_for_each(|pool| writeln!(f, "{pool}"))
    }
}

impl fmt::Display for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let title = style(format!("{}/{}", self.namespace, self.name)).bold();
        let Some(status) = &self.status else {
            return writeln!(
                f,
                "{title}: the operator has not seen this pool; is it running?"
            );
        };
        let is = |kind, value| status.condition(kind).is_some_and(|it| it.status == value);
        let state = match (
            is(conditions::READY, "True"),
            is(conditions::HEALTHY, "False"),
        ) {
            _ if self.is_stale => style("Unknown").red(),
            (false, _) => style("Not ready").red(),
            (_, true) => style("Unhealthy").red(),
            _ => style("Ready").green(),
        };
        let ContentPoolStatus {
            ready_servers,
            servers,
            clients,
            figures,
            ..
        } = status;
        let ratio = hit_ratio(figures);
        let rate = figures.request_rate;
        write!(
            f,
            "{title}: {state}   members up {ready_servers}/{servers}   clients {clients}   hit ratio {ratio}   {rate:.0} req/s"
        )?;
        for (what, ratio) in [
            ("fills", figures.fill_ratio),
            ("to origin", figures.origin_ratio),
            ("errors", status.error_ratio.filter(|&it| it > 0.0)),
        ] {
            ratio.map_or(Ok(()), |ratio| write!(f, "   {what} {}", percent(ratio)))?;
        }
        if let Some(crossing) = &figures.cross_zone {
            write!(f, "   cross-zone {}", percent(crossing.request_ratio))?;
        }
        let age = status.figures_time.as_ref().map(|it| operator::age(it.0));
        if let Some(age) = age.filter(|&it| self.is_stale || it > RATIOS_COVER) {
            write!(f, "   ({} old)", operator::brief(age))?;
        }
        writeln!(f)?;
        let mut failing: Vec<_> = status
            .conditions
            .iter()
            .filter(|condition| condition.status == "False")
            .collect();
        failing.dedup_by_key(|condition| &condition.message);
        for condition in failing {
            writeln!(
                f,
                "{}: {}",
                style(&condition.reason).yellow(),
                printable(&condition.message)
            )?;
        }
        if !self.members.is_empty() {
            let header = [
                "",
                "MEMBER",
                "PHASE",
                "SHARE",
                "WEIGHT",
                "HIT RATIO",
                "REQ/S",
                "ADDRESS",
                "ZONE",
                "",
            ];
            writeln!(
                f,
                "\n{}",
                output::table(&header, self.members.iter().map(Member::row))
            )?;
        }
        let width = Term::stdout()
            .size_checked()
            .map_or(80, |(_, columns)| columns.clamp(20, 160));
        if let Some(line) = line::draw(&self.plan, usize::from(width) - 2) {
            writeln!(f, "\n{line}\n{}", style(line::LEGEND).dim())?;
        }
        curve::draw(status, f)
    }
}

impl Member {
    fn row(&self) -> [String; 10] {
        let status = &self.status;
        let or_dash = |text: &Option<String>| printable(text.as_deref().unwrap_or("-"));
        let progress = status
            .progress
            .as_ref()
            .map(|done| format!(" {}", printable(done)));
        let queued = status
            .queued_purges
            .map(|count| format!("purges queued: {count}; "));
        let tuned = status.tuned.map(|tuned| format!(" x {}%", tuned.percent));
        [
            self.index.map(line::mark).unwrap_or_default(),
            printable(&self.name),
            format!("{:?}{}", status.phase, progress.unwrap_or_default()),
            percent(status.share),
            format!("{}{}", status.weight, tuned.unwrap_or_default()),
            hit_ratio(&status.figures),
            format!("{:.0}", status.figures.request_rate),
            or_dash(&status.address),
            or_dash(&status.zone),
            queued.unwrap_or_default() + &printable(status.message.as_deref().unwrap_or_default()),
        ]
    }
}

fn hit_ratio(figures: &Figures) -> String {
    figures.hit_ratio.map_or("-".into(), percent)
}
