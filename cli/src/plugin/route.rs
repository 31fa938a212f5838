//! `hitlane route`: where a request goes, worked out by a real router on the pool's real table.

use std::{fmt, sync::Arc};

use anyhow::Context;
use hitlane_routing::settings::{HotMode, LocalityMode, Trials};
use hitlane_routing::{Phase, Request, Route, Router, Table};
use hitlane_sidecar::commands::{Command, Holder};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use serde::Serialize;

use super::url::{header, split, wording};
use super::{Output, Place, Scope, View, printable, remote};
use crate::output;

/// Later candidates matter only when this many members are down at once.
const SHOWN: usize = 8;

const EXAMPLES: &str = "\
Examples:
  kubectl hitlane route varnish http://shop.example/images/logo.png
  kubectl hitlane route varnish /images/logo.png -H 'Host: shop.example' --zone eu-1a";

/// The command line of `hitlane route`.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The pool, as NAME or NAMESPACE/NAME
    pool: String,
    /// The URL as the app asks for it. A bare path has the host 127.0.0.1, as a request to the sidecar does
    url: String,
    /// A request header, as 'Name: value'; may be repeated
    #[arg(short = 'H', long, value_parser = header)]
    header: Vec<(HeaderName, HeaderValue)>,
    /// The client's zone
    #[arg(long)]
    zone: Option<String>,
    /// How to print
    #[arg(short, long, value_enum, default_value_t, value_name = "FORMAT")]
    output: Output,
    #[command(flatten)]
    place: Place,
}

#[derive(Serialize)]
struct Explanation {
    pool: String,
    /// The part of the request that counts.
    key: String,
    hash: String,
    owner: Option<String>,
    /// In the order that a client tries them.
    candidates: Vec<Candidate>,
    /// Every member, with what it has of the URL. Times are in milliseconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    holders: Option<Vec<Holder>>,
    notes: Vec<String>,
}

#[derive(Serialize)]
struct Candidate {
    name: String,
    address: String,
    zone: Option<String>,
    phase: Phase,
    why: String,
}

/// Explains the route of one URL.
pub async fn run(args: Args) -> anyhow::Result<()> {
    let headers = args.header.into_iter().collect();
    let get = wording("GET", &args.url, &headers)?;
    let (host, target) = split(&args.url, &headers)?;
    let view = View::open(
        &args.place,
        &Scope {
            pool: Some(args.pool),
            all_namespaces: false,
        },
    )?;
    let table = view.pools().await?.iter().find_map(|pool| pool.table());
    let table = table.context("the pool has no table yet; `kubectl hitlane check` says why")??;
    let (pool, has_agents) = (table.spec().pool.clone(), table.settings().fill.is_some());
    let mut explanation = Explanation::new(Arc::new(table), &host, &target, &headers, args.zone);
    let look = async {
        anyhow::ensure!(has_agents, "that takes the agents of spec.fill");
        remote::one(&view, &pool)
            .await?
            .call(Command::Look(get))
            .await
    };
    match look.await {
        Ok(holders) => explanation.holders = Some(holders),
        Err(error) => (explanation.notes).push(format!("Who holds it is not known: {error:#}.")),
    }
    args.output.print(&explanation)
}

impl Explanation {
    fn new(
        table: Arc<Table>,
        host: &[u8],
        target: &str,
        headers: &HeaderMap,
        zone: Option<String>,
    ) -> Self {
        let key = table.key_rule().key(host, target, headers);
        let mut router = Router::new(table.clone(), zone, 0);
        let request = Request::new(table.key_rule(), &Method::GET, host, target, headers, false);
        let route = router.decide(&request, 0);
        let candidates = route
            .as_ref()
            .map(|route| candidates(&router, route))
            .unwrap_or_default();
        Self {
            pool: table.spec().pool.to_string(),
            key: table.key_rule().describe(host, target, headers),
            hash: format!("{:016x}", key.content),
            owner: candidates.first().map(|first| first.name.clone()),
            notes: route.map_or_else(
                || vec![no_member(&table)],
                |route| notes(&mut router, &route, &request),
            ),
            candidates,
            holders: None,
        }
    }
}

fn candidates(router: &Router, route: &Route) -> Vec<Candidate> {
    let mut order = vec![route.member];
    while order.len() < SHOWN
        && let Some(next) = router.failover(route, &order)
    {
        order.push(next);
    }
    let members = order
        .iter()
        .filter_map(|id| Some((id, router.table().member(*id)?)));
    let candidate = |(rank, (id, member)): (usize, (_, &hitlane_routing::Member))| {
        let mut why = match rank {
            0 if router.has_moved(route) => "owner since a trial".to_owned(),
            0 => "owner: the key's points land on its intervals first".to_owned(),
            1 => "serves it if the owner fails".to_owned(),
            _ => "serves it if those above fail".to_owned(),
        };
        if route.rivals.contains(id) {
            why.push_str("; asked too, until one wins the trial");
        }
        let name = member.name.clone();
        let zone = member.zone.clone();
        Candidate {
            name,
            zone,
            address: member.address.to_string(),
            phase: member.phase,
            why,
        }
    };
    members.enumerate().map(candidate).collect()
}

fn no_member(table: &Table) -> String {
    match &table.settings().origin {
        Some(origin) => format!(
            "No member serves, so the request goes to the origin at {}.",
            origin.address
        ),
        None => "No member serves, so the request gets a 503.".into(),
    }
}

/// What can send the request elsewhere. Each sidecar decides most of it from its own traffic.
fn notes(router: &mut Router, route: &Route, request: &Request<'_>) -> Vec<String> {
    let table = router.table().clone();
    let settings = table.settings();
    let name = |id| table.member(id).map_or("", |member| member.name.as_str());
    let mut notes = Vec::new();
    if router.has_moved(route) {
        notes.push("A trial has moved the key away from an overbooked member.".into());
    }
    match (settings.locality.mode, router.zone()) {
        (LocalityMode::Disabled, _) => {}
        (_, None) => notes.push(
            "The pool routes by zone: pass --zone to see the choice of a client in one.".into(),
        ),
        (LocalityMode::Always, Some(zone)) => {
            notes.push(format!("Members in {zone} come first, if it has any."))
        }
        (LocalityMode::Popular, Some(zone)) => {
            let zone = zone.to_owned();
            let again = router
                .decide(request, 0)
                .map_or("", |route| name(route.member));
            notes.push(format!(
                "This is the key's home. Once a client in {zone} has seen it, it goes to {again}."
            ));
        }
    }
    let spread = settings.selection.spread;
    let general = [
        (
            settings.hot.mode == HotMode::Share,
            "While the key is hot and over hot.minRate, a sidecar spreads it over the owner and later candidates.".into(),
        ),
        (
            settings.hot.mode == HotMode::PopularityWindow,
            "Each repeat within the popularity window goes to the next candidate.".into(),
        ),
        (
            settings.selection.strategy.is_steered(),
            "The pool's strategy moves some keys to later candidates, by load and delay.".into(),
        ),
        (
            settings.selection.trials == Trials::WhenNeeded
                && spread > 1
                && !settings.selection.strategy.is_steered(),
            format!(
                "If the owner keeps serving it badly, a sidecar tries {spread} members, and the key goes to the winner."
            ),
        ),
    ];
    notes.extend(
        general
            .into_iter()
            .filter_map(|(applies, note)| applies.then_some(note)),
    );
    notes
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "Pool:  {}\nKey:   {} (hash {})",
            self.pool,
            printable(&self.key),
            self.hash
        )?;
        writeln!(f, "Owner: {}\n", self.owner.as_deref().unwrap_or("none"))?;
        let rows = self.candidates.iter().map(|candidate| {
            let Candidate {
                name,
                address,
                zone,
                phase,
                why,
            } = candidate;
            [
                name.clone(),
                address.clone(),
                printable(zone.as_deref().unwrap_or("-")),
                format!("{phase:?}"),
                why.clone(),
            ]
        });
        if !self.candidates.is_empty() {
            writeln!(
                f,
                "{}\n",
                output::table(&["CANDIDATE", "ADDRESS", "ZONE", "PHASE", "WHY"], rows)
            )?;
        }
        if let Some(holders) = &self.holders {
            writeln!(f, "{}\n", held(holders))?;
        }
        (self.notes.iter()).try_for_each(|note| writeln!(f, "{}", printable(note)))
    }
}

fn held(holders: &[Holder]) -> String {
    let seconds = |millis: i64| format!("{} s", millis / 1000);
    let mut rows = Vec::new();
    for Holder { member, variants } in holders {
        let row = |age: String, lifetime: String| [printable(member), age, lifetime];
        rows.extend(
            variants
                .is_none()
                .then(|| row("unknown".into(), "unknown".into())),
        );
        for it in variants.iter().flatten() {
            let stale = if it.ttl < 0 { " (stale)" } else { "" };
            rows.push(row(
                seconds(it.age as i64),
                seconds(it.age as i64 + it.ttl + 500) + stale,
            ));
        }
    }
    match rows.is_empty() {
        true => "No member holds it.".into(),
        false => output::table(&["HELD BY", "AGE", "LIFETIME"], rows),
    }
}

#[cfg(test)]
mod tests {
    use hitlane_routing::plan::Headroom;
    use hitlane_routing::{MemberSpec, Plan, Settings};
    use hitlane_testkit::{settle, table_with};

    use super::*;

    /// Members `m0` to `m3` in two zones, while `m4` joins.
    fn growing(settings: &Settings) -> Arc<Table> {
        let member = |n| MemberSpec {
            zone: Some(format!("z{}", n % 2)),
            ..MemberSpec::new(format!("m{n}"), "cache:80".parse().unwrap())
        };
        let members: Vec<_> = (0..5).map(member).collect();
        let plan =
            settle(&Plan::default(), &members[..4]).next(&members, settings, Headroom::Wait, 0);
        table_with(&plan, &members, settings.clone())
    }

    fn explain(table: &Arc<Table>, n: u32, zone: Option<&str>) -> Explanation {
        Explanation::new(
            table.clone(),
            b"shop",
            &format!("/{n}"),
            &HeaderMap::new(),
            zone.map(Into::into),
        )
    }

    #[test]
    fn candidates_are_the_tables() {
        let table = growing(&Settings::default());
        for n in 0..200 {
            let content = table
                .key_rule()
                .key(b"shop", &format!("/{n}"), &HeaderMap::new())
                .content;
            let explanation = explain(&table, n, None);
            assert!(
                table
                    .candidates(content)
                    .zip(&explanation.candidates)
                    .all(|(a, b)| a.name == b.name)
            );
        }
    }

    #[test]
    fn a_key_that_a_trial_has_moved_says_so() {
        let before = growing(&Settings::default());
        let candidates = explain(&before, 0, None).candidates;
        let mut spec = before.spec().clone();
        let proposal = hitlane_routing::table::moves::Proposal {
            key: (before.key_rule().key(b"shop", "/0", &HeaderMap::new())).content,
            after: 0,
            from: candidates[0].name.clone(),
            to: Some(candidates[2].name.clone()),
        };
        spec.records.moves.accept(proposal, 1);
        let after = explain(&Arc::new(Table::new(spec).unwrap()), 0, None);
        assert_eq!(after.owner.as_ref(), Some(&candidates[2].name));
        assert_eq!(after.candidates[1].name, candidates[1].name);
        assert!(after.notes[0].contains("A trial has moved"));
    }

    #[test]
    fn a_zone_puts_its_members_first() {
        let mut settings = Settings::default();
        settings.locality.mode = LocalityMode::Always;
        let table = growing(&settings);
        assert!(
            (0..50).all(
                |n| explain(&table, n, Some("z1")).candidates[1].zone.as_deref() == Some("z1")
            )
        );
    }

    #[test]
    fn a_url_is_split_as_a_client_would() {
        let none = HeaderMap::new();
        let text = |url, headers: &HeaderMap| {
            split(url, headers).map(|(host, target)| String::from_utf8(host).unwrap() + &target)
        };
        assert_eq!(text("https://shop:8443/a?b#c", &none).unwrap(), "shop/a?b");
        assert_eq!(
            text("shop?next=http://x", &none).unwrap(),
            "shop/?next=http://x"
        );
        assert_eq!(text("/a", &none).unwrap(), "127.0.0.1/a");
        assert_eq!(
            text("/a", &HeaderMap::from_iter([header("host: shop").unwrap()])).unwrap(),
            "shop/a"
        );
        assert!(text("a b", &none).is_err());
    }
}
