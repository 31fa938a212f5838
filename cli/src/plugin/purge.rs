//! `hitlane purge`: has one of the pool's own proxies purge, so that it is queued and replayed as any other.

use std::fmt;

use anyhow::{Context, ensure};
use hitlane_crds::ContentPool;
use hitlane_sidecar::commands::{Command, Holder, Wording};
use http::{HeaderMap, HeaderName, HeaderValue, header::HOST};
use k8s_openapi::api::authentication::v1::SelfSubjectReview;
use k8s_openapi::api::core::v1::Event;
use k8s_openapi::jiff::Timestamp;
use kube::{Api, Client, Resource, ResourceExt};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::remote::{self, Remote};
use super::url::{header, wording};
use super::{Output, Place, Scope, View, printable};

const AFTER_HELP: &str = "\
The exit status is 1 unless every member has carried every purge out.

Examples:
  kubectl hitlane purge shop https://shop.example/ https://shop.example/sale
  kubectl hitlane purge shop --prefix https://shop.example/images/
  kubectl hitlane purge shop --tag product-7 --tag menu --host shop.example";

const UNCHECKED: &str = "\
\"done\" is only the caches' own word here. One with no rule for such a purge passes it to the origin, or \
removes something else. With spec.fill, Hitlane checks the purge of a URL.";

/// The command line of `hitlane purge`.
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// The pool, as NAME or NAMESPACE/NAME
    pool: String,
    /// The URLs, as visitors ask for them
    #[arg(value_name = "URL", required_unless_present_any = ["prefix", "tag"])]
    urls: Vec<String>,
    /// Every URL that begins so; may be repeated
    #[arg(long, value_name = "URL")]
    prefix: Vec<String>,
    /// Every object with this tag; may be repeated
    #[arg(long)]
    tag: Vec<String>,
    /// The header in which your own VCL takes tags
    #[arg(long, value_name = "NAME", default_value = "Surrogate-Key")]
    tag_header: HeaderName,
    /// The Host for bare paths and for tags
    #[arg(long)]
    host: Option<String>,
    /// The method that your own VCL takes
    #[arg(short = 'X', long, default_value = "PURGE")]
    method: String,
    /// A request header, as 'Name: value'; may be repeated
    #[arg(short = 'H', long, value_parser = header)]
    header: Vec<(HeaderName, HeaderValue)>,
    /// How to print
    #[arg(short, long, value_enum, default_value_t, value_name = "FORMAT")]
    output: Output,
    #[command(flatten)]
    place: Place,
}

#[derive(Serialize)]
struct Report {
    purges: Vec<Purged>,
}

#[derive(Serialize)]
struct Purged {
    what: String,
    /// How many members held it, if that can be known.
    held: Option<usize>,
    /// Whether every member's agent has looked.
    #[serde(rename = "checked")]
    is_checked: bool,
    members: Vec<Member>,
    /// Why it may still be served.
    problems: Vec<String>,
}

/// The response to a purge.
#[derive(Deserialize)]
struct Summary {
    members: Vec<Member>,
    unconfirmed: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct Member {
    name: String,
    result: String,
    status: Option<u16>,
    error: Option<String>,
}

impl Args {
    /// Each with its name, and whether it is for one URL.
    fn purges(&self) -> anyhow::Result<Vec<(String, Wording, bool)>> {
        let mut headers = HeaderMap::from_iter(self.header.iter().cloned());
        let of_url = |url: &str| {
            let host = self.host.as_deref().filter(|_| url.starts_with('/'));
            ensure!(
                !url.starts_with('/') || host.is_some() || headers.contains_key(HOST),
                "{url} has no host, and caches go by that: give a whole URL, or --host"
            );
            wording(
                &self.method,
                &format!("{}{url}", host.unwrap_or_default()),
                &headers,
            )
        };
        let mut all = Vec::new();
        for url in &self.urls {
            all.push((url.clone(), of_url(url)?, !url.ends_with('*')));
        }
        for prefix in &self.prefix {
            let mut wording = of_url(prefix.trim_end_matches('*'))?;
            wording.target.push('*');
            all.push((format!("the prefix {prefix}"), wording, false));
        }
        if !self.tag.is_empty() {
            let tags = self.tag.join(" ");
            ensure!(
                self.tag.iter().all(|it| !it.trim().is_empty()),
                "--tag is empty"
            );
            headers.insert(&self.tag_header, tags.parse().context("--tag")?);
            let root = format!("{}/", self.host.as_deref().unwrap_or_default());
            all.push((
                format!("the tags {tags}"),
                wording(&self.method, &root, &headers)?,
                false,
            ));
        }
        Ok(all)
    }
}

/// Purges, prints what came of it, and leaves an Event.
pub async fn run(args: Args) -> anyhow::Result<()> {
    let wanted = args.purges()?;
    let scope = Scope {
        pool: Some(args.pool.clone()),
        all_namespaces: false,
    };
    let view = View::open(&args.place, &scope)?;
    let pool = view.pools().await?.swap_remove(0);
    let proxy = remote::one(&view, &pool.pool_name()).await?;
    let mut purges = Vec::new();
    for (what, wording, is_url) in wanted {
        let mut purged = Purged {
            what,
            held: None,
            is_checked: false,
            members: Vec::new(),
            problems: Vec::new(),
        };
        if let Err(error) = purged.carry_out(&proxy, wording, is_url).await {
            purged.problems.push(format!("{error:#}"));
        }
        purges.push(purged);
    }
    let failed = purges.iter().filter(|it| !it.problems.is_empty()).count();
    let is_unchecked = purges.iter().any(|it| !it.is_checked);
    args.output.print(&Report { purges })?;
    if is_unchecked && pool.spec.cache.is_none() {
        eprintln!("note: {UNCHECKED}");
    }
    if let Some(client) = view.client()
        && let Err(error) = leave_event(client, &pool, &args, failed).await
    {
        eprintln!("warning: it has left no Event: {error:#}");
    }
    ensure!(
        failed == 0,
        "{failed} of the purges may not have removed everything"
    );
    Ok(())
}

impl Purged {
    async fn carry_out(
        &mut self,
        proxy: &Remote,
        wording: Wording,
        is_url: bool,
    ) -> anyhow::Result<()> {
        let look = async || match is_url {
            true => {
                proxy
                    .call::<Vec<Holder>>(Command::Look(wording.clone()))
                    .await
            }
            false => Ok(Vec::new()),
        };
        let before = look().await?;
        let summary: Summary = proxy.call(Command::Purge(wording.clone())).await?;
        self.members = summary.members;
        self.problems.extend(
            summary
                .unconfirmed
                .map(|why| format!("the operator has not confirmed it: {why}")),
        );
        for Member {
            name,
            result,
            status,
            error,
        } in self.members.iter().filter(|it| it.result != "done")
        {
            let why = error
                .clone()
                .or(status.map(|it| format!("it responds with {it}")));
            self.problems
                .push(format!("{name}: {result}: {}", why.unwrap_or_default()));
        }
        let holds = before
            .iter()
            .map(|it| Some(usize::from(!it.variants.as_ref()?.is_empty())));
        // A cache that says 404 of what it did not hold has held what it says 200 of. Varnish says 200 of both.
        let said = |statuses: &[u16]| {
            (self.members.iter().filter_map(|it| it.status))
                .filter(|it| statuses.contains(it))
                .count()
        };
        let by_status = Some(said(&[200, 204])).filter(|&it| it > 0 && said(&[404, 412]) > 0);
        let seen = holds.sum::<Option<usize>>().filter(|_| is_url);
        (self.held, self.is_checked) = (seen.or(by_status), seen.is_some());
        if seen > Some(0) && self.problems.is_empty() {
            for (old, new) in before.iter().zip(look().await?) {
                let times =
                    |it: &Holder| Vec::from_iter(it.variants.iter().flatten().map(|it| it.fetched));
                if old.member == new.member && times(&new).iter().any(|it| times(old).contains(it))
                {
                    let why = "still holds it, so its rules do not purge it for this request";
                    self.problems.push(format!("{} {why}", new.member));
                }
            }
        }
        Ok(())
    }
}

/// A URL can hold a secret, so the Event has only their number.
async fn leave_event(
    client: &Client,
    pool: &ContentPool,
    args: &Args,
    failed: usize,
) -> anyhow::Result<()> {
    let review = Api::<SelfSubjectReview>::all(client.clone());
    let review = review
        .create(&Default::default(), &Default::default())
        .await;
    let user = review.ok().and_then(|it| it.status?.user_info?.username);
    let counts = [
        ("URLs", &args.urls),
        ("prefixes", &args.prefix),
        ("tags", &args.tag),
    ];
    let counts = counts
        .map(|(kind, all)| format!("{kind} {}", all.len()))
        .join(", ");
    let (kind, reason) = if failed == 0 {
        ("Normal", "Purged")
    } else {
        ("Warning", "PurgeFailed")
    };
    let now = Timestamp::now().strftime("%Y-%m-%dT%H:%M:%SZ").to_string();
    let event: Event = serde_json::from_value(json!({
        "metadata": {"generateName": format!("{}-purge-", pool.name_any())},
        "involvedObject": pool.object_ref(&()),
        "type": kind,
        "reason": reason,
        "message": format!("{} has purged: {counts}. Failed: {failed}.", user.as_deref().unwrap_or("A user")),
        "source": {"component": "kubectl-hitlane"},
        "firstTimestamp": now,
        "lastTimestamp": now,
        "count": 1,
    }))?;
    let events = Api::<Event>::namespaced(client.clone(), &pool.pool_name().namespace);
    events
        .create(&Default::default(), &event)
        .await
        .map_err(super::explain)?;
    Ok(())
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Purged {
            what,
            held,
            members,
            problems,
            ..
        } in &self.purges
        {
            let done = members.iter().filter(|it| it.result == "done").count();
            let held = held.map_or("how many held it is not known".into(), |it| {
                format!("{it} held it")
            });
            writeln!(
                f,
                "{}: done on {done} of {} members; {held}",
                printable(what),
                members.len()
            )?;
            (problems.iter()).try_for_each(|it| writeln!(f, "  {}", printable(it)))?;
        }
        Ok(())
    }
}
