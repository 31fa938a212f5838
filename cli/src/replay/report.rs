//! The words and tables of a replay's result, for the terminal and the HTML page alike.

use hitlane_logs::Summary;
use hitlane_sim::replay::{Capacity, Caveat, Comparison, Expiry, Figures, Policy};
use indicatif::{BinaryBytes, HumanCount};

use crate::output::{self, percent};

/// A smaller difference in origin load, per request, is not worth a recommendation.
const NOTICEABLE: f64 = 0.01;

/// A table of text.
pub(super) struct Grid {
    pub header: Vec<&'static str>,
    pub rows: Vec<Vec<String>>,
}

impl Grid {
    fn text(&self) -> String {
        let header: Vec<_> = self
            .header
            .iter()
            .map(|title| title.to_uppercase())
            .collect();
        output::table(
            &header.iter().map(String::as_str).collect::<Vec<_>>(),
            &self.rows,
        )
    }
}

pub(super) fn text(name: &str, comparison: &Comparison) -> String {
    let mut parts = vec![
        format!(
            "{name}: {}\n{}",
            input(&comparison.input),
            setup(comparison)
        ),
        policies(comparison).text(),
    ];
    parts.extend(
        sweep(comparison).map(|grid| format!("Warm origin load by pool size:\n{}", grid.text())),
    );
    parts.push(findings(comparison).join("\n"));
    parts.join("\n\n")
}

pub(super) fn input(input: &Summary) -> String {
    let others = match input.other_methods {
        0 => String::new(),
        count => format!(
            "; left out {} with a method other than GET or HEAD",
            HumanCount(count)
        ),
    };
    format!(
        "{}, {}{others}",
        plural(input.requests, "request"),
        input.format
    )
}

/// What to know before trusting the figures.
pub(super) fn warnings(comparison: &Comparison) -> impl Iterator<Item = String> {
    let caveats = comparison
        .caveats
        .iter()
        .map(|each| caveat(each, comparison));
    skipped(&comparison.input).into_iter().chain(caveats)
}

fn caveat(caveat: &Caveat, comparison: &Comparison) -> String {
    let Comparison {
        input,
        setup,
        model,
        ..
    } = comparison;
    match *caveat {
        Caveat::DoubtfulKeys { requests, keys } => format!(
            "the first {} have {}. See that the key is the URL, with no time or signature in it: \
             --key-field, --query-field and --host-field choose its parts",
            plural(requests, "request"),
            plural(keys, "key"),
        ),
        Caveat::OutOfOrder { times } => format!(
            "the log goes back in time ({}), so its parts are replayed one after another. \
             Give each server's log as a file of its own, and they are merged",
            plural(times, "time")
        ),
        Caveat::NoTimes => format!(
            "--ttl goes by --rate {}, and not by times in the log",
            setup.rate
        ),
        Caveat::UnlikeTheLog => format!(
            "the log's own hit ratio is {}, and {} here {}. If the real pool is another, \
             give --logged-servers; otherwise check the caches' size and --ttl",
            percent(model.logged_hit_ratio.unwrap_or_default()),
            writer(input),
            percent(comparison.policies[&Policy::of_log(input)].hit_ratio),
        ),
        Caveat::UnknownRanges { requests } => format!(
            "{} of the requests are 206s of objects whose size the log does not show, so they may hit far less than here. \
             Add the response's Content-Range to the log's format",
            percent(requests as f64 / input.requests as f64),
        ),
        Caveat::UnfinishedHandoff { percent_done } if model.seconds.is_some() => format!(
            "the log ends with Hitlane's handoff {percent_done}% done, so its figures are partly those of the \
             earlier pool. A handoff may take {}; scale earlier, or use a longer log",
            humantime::format_duration(setup.settings.handoff.duration),
        ),
        Caveat::Oversized {
            objects,
            requests,
            largest,
        } => format!(
            "no cache can hold {} of up to {}, so {} of the requests miss under every policy. \
             --cache-size is each cache's, in bytes unless it has a unit such as Mi. \
             To spread large objects over the pool, give a --pool that has spec.stripes",
            plural(objects, "object"),
            BinaryBytes(largest),
            percent(requests as f64 / input.requests as f64),
        ),
        Caveat::UnfinishedHandoff { percent_done } => {
            let last = setup.scale.last().map_or(0, |scale| scale.after);
            format!(
                "the log ends with Hitlane's handoff {percent_done}% done, so its figures are partly those of the \
                 earlier pool. At --rate {} the log goes on for {:.1}s after the last change, and a handoff may take {}; \
                 give the log's real --rate, scale earlier, or use a longer log",
                setup.rate,
                (input.requests - last) as f64 / setup.rate as f64,
                humantime::format_duration(setup.settings.handoff.duration),
            )
        }
    }
}

fn writer(input: &Summary) -> &'static str {
    if input.is_own {
        "Hitlane's"
    } else {
        "round robin's"
    }
}

fn skipped(input: &Summary) -> Option<String> {
    let first = input.first_skipped.as_ref()?;
    let count = plural(input.skipped_lines, "line");
    Some(format!(
        "skipped {count}. The first is line {}, because {}: {}",
        first.line, first.reason, first.text
    ))
}

pub(super) fn setup(Comparison { setup, model, .. }: &Comparison) -> String {
    let size = match setup.cache {
        Capacity::Objects(objects) => plural(objects, "object"),
        Capacity::Bytes(bytes) => BinaryBytes(bytes).to_string(),
    };
    let scale = setup.scale.iter().map(|scale| {
        format!(
            ", then {} after {}",
            scale.servers,
            plural(scale.after, "request")
        )
    });
    let caches = plural(setup.servers as u64, "cache");
    let clients = plural(setup.clients as u64, "sidecar");
    let expiry = match model.expiry {
        Expiry::Never => "nothing expires",
        Expiry::Given => "objects expire by --ttl",
        Expiry::Estimated => "lifetimes are estimated from the log's hits and misses",
    };
    let uncacheable = match model.uncacheable_requests {
        0 => String::new(),
        count => format!("; {} cannot be cached", plural(count, "response")),
    };
    format!(
        "{caches} of {size}, empty at first{}; {clients}; {expiry}{uncacheable}",
        scale.collect::<String>()
    )
}

pub(super) fn policies(comparison: &Comparison) -> Grid {
    type Column = (&'static str, fn(&Figures) -> Option<String>);
    let columns: [Column; 7] = [
        ("Warm hit ratio", |figures| {
            Some(percent(figures.warm.hit_ratio))
        }),
        ("Warm origin load", |figures| {
            Some(percent(figures.warm.origin_ratio))
        }),
        ("Hit ratio", |figures| Some(percent(figures.hit_ratio))),
        ("Byte hit ratio", |figures| {
            figures.byte_hit_ratio.map(percent)
        }),
        ("Origin load", |figures| Some(percent(figures.origin_ratio))),
        ("Peak/mean", |figures| {
            Some(format!("{:.2}", figures.peak_to_mean))
        }),
        ("Lowest after scaling", |figures| {
            figures.lowest_hit_ratio_after_scale.map(percent)
        }),
    ];
    let has_values = |(_, cell): &&Column| {
        comparison
            .policies
            .values()
            .any(|figures| cell(figures).is_some())
    };
    let columns: Vec<_> = columns.iter().filter(has_values).collect();
    let row = |(policy, figures): (&Policy, &Figures)| {
        let cells = columns
            .iter()
            .map(|(_, cell)| cell(figures).unwrap_or_default());
        std::iter::once(policy.title().to_owned())
            .chain(cells)
            .collect()
    };
    Grid {
        header: std::iter::once("Policy")
            .chain(columns.iter().map(|(title, _)| *title))
            .collect(),
        rows: comparison.policies.iter().map(row).collect(),
    }
}

pub(super) fn sweep(comparison: &Comparison) -> Option<Grid> {
    let rows = comparison.sweep.iter().map(|size| {
        let loads = size
            .policies
            .values()
            .map(|figures| percent(figures.warm.origin_ratio));
        std::iter::once(size.servers.to_string())
            .chain(loads)
            .collect()
    });
    let header = std::iter::once("Caches")
        .chain(Policy::ALL.map(Policy::title))
        .collect();
    (!comparison.sweep.is_empty()).then(|| Grid {
        header,
        rows: rows.collect(),
    })
}

/// Whether Hitlane is worth installing for this log, and with how many caches.
pub(super) fn findings(comparison: &Comparison) -> Vec<String> {
    if (comparison.caveats.iter()).any(|it| matches!(it, Caveat::DoubtfulKeys { .. })) {
        return vec![
            "No verdict: nearly every request has a key of its own, or nearly all have the same."
                .into(),
        ];
    }
    let is_mostly_ranges = |it: &Caveat| matches!(it, Caveat::UnknownRanges { requests } if 5 * requests > comparison.input.requests);
    if comparison.caveats.iter().any(is_mostly_ranges) {
        return vec![
            "No verdict: much of the log is ranges of objects whose size it does not show.".into(),
        ];
    }
    let [turns, ring, maglev, careful, hitlane, with_fill, _] =
        Policy::ALL.map(|policy| &comparison.policies[&policy]);
    let saved = turns.warm.origin_ratio - hitlane.warm.origin_ratio;
    let (bound, why) = match comparison.model.expiry {
        Expiry::Never => (
            "up to ",
            " That is an upper bound, as nothing expires here: give --ttl.",
        ),
        _ => ("", ""),
    };
    let too_small = comparison.caveats.iter().any(|caveat| {
        matches!(caveat, Caveat::Oversized { requests, .. }
            if *requests as f64 >= NOTICEABLE * comparison.input.requests as f64)
    });
    let mut findings = vec![if saved >= NOTICEABLE {
        format!(
            "Once warm, Hitlane sends {bound}{:.0}% fewer requests to the origin than a plain Service.{why}",
            100.0 * saved / turns.warm.origin_ratio
        )
    } else if too_small {
        "These caches are too small for the log's objects: try a larger --cache-size before you choose a policy.".to_owned()
    } else {
        "Hitlane saves the origin little or nothing here: a plain Service is enough.".to_owned()
    }];

    if let Some(logged) = comparison.model.logged_hit_ratio {
        let logged = percent(logged);
        let simulated = percent(comparison.policies[&Policy::of_log(&comparison.input)].hit_ratio);
        let writer = writer(&comparison.input);
        findings.push(format!(
            "The log's own hit ratio is {logged}, and {writer} here {simulated}."
        ));
    }
    let least = |of: fn(&Figures) -> f64| of(ring).min(of(maglev)).min(of(careful));
    let peak = least(|it| it.peak_to_mean);
    let extra = hitlane.warm.origin_ratio - least(|it| it.warm.origin_ratio);
    let origin = match extra.abs() * 100.0 {
        _ if extra.abs() < NOTICEABLE => "about the same origin load".to_owned(),
        points => format!(
            "{points:.1} points {} origin load",
            if extra > 0.0 { "less" } else { "more" }
        ),
    };
    findings.push(format!(
        "At its best, a hashing proxy has {origin}; its busiest cache gets {peak:.2} times the mean, and Hitlane's {:.2}.",
        hitlane.peak_to_mean
    ));
    if let [Some(ring), Some(maglev), Some(careful), Some(hitlane)] =
        [ring, maglev, careful, hitlane].map(|figures| figures.lowest_hit_ratio_after_scale)
    {
        let hashing = percent(ring.max(maglev).max(careful));
        let hitlane = percent(hitlane);
        findings.push(format!(
            "After scaling, the lowest hit ratio is {hashing} with the best hashing and {hitlane} with Hitlane."
        ));
    }
    let spared = hitlane.origin_ratio - with_fill.origin_ratio;
    if spared >= NOTICEABLE {
        findings.push(format!(
            "Fill spares the origin another {:.1} points.",
            100.0 * spared
        ));
    }

    let most = comparison.sweep.last().map(|it| it.servers as u32);
    findings.extend(
        comparison
            .recommended_servers
            .filter(|_| comparison.sweep.len() != 1)
            .map(|size| match most {
                Some(most) if size == most => {
                    format!("With Hitlane, origin load is still falling at {most} caches.")
                }
                _ => format!(
                    "Hitlane would recommend {}: another saves less than a point of origin load.",
                    plural(size.into(), "cache")
                ),
            }),
    );
    findings
}

fn plural(count: u64, noun: &str) -> String {
    format!(
        "{} {noun}{}",
        HumanCount(count),
        if count == 1 { "" } else { "s" }
    )
}
