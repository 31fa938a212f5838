//! What the demo shows while it runs.

use std::ops::Range;

use console::{Style, style};
use indicatif::{HumanCount, ProgressBar, ProgressStyle};

use super::lane::{Policy, Second};
use super::setup::{CACHES_AFTER, CACHES_BEFORE, SIDECARS, Setup};
use crate::output::{self, percent};

/// Five bars and their figures fit in 80 columns.
const BAR: usize = 6;

pub(super) struct Screen {
    shown: bool,
}

impl Screen {
    pub fn new(shown: bool) -> Self {
        Self { shown }
    }

    fn say(&self, text: impl std::fmt::Display) -> anyhow::Result<()> {
        if self.shown {
            output::print(text)
        } else {
            Ok(())
        }
    }

    pub fn introduce(&self, setup: &Setup) -> anyhow::Result<()> {
        let [cache, rate, site] = [setup.cache_objects, setup.rate, setup.site_objects]
            .map(|count| HumanCount(count as u64));
        self.say(format_args!(
            "{}\n\
             Each pool is real HTTP on loopback: an origin, and {CACHES_BEFORE} caches of {cache} objects.\n\
             All get the same {rate} requests a second, for a site of {site} objects.\n\n  \
             Round robin     each cache in turn, as behind a Kubernetes Service\n  \
             Plain hashing   a consistent-hash ring, as in nginx\n  \
             Slow start      the same, and new caches get keys gradually, as in HAProxy\n  \
             Hitlane         {SIDECARS} sidecars, which the planner steers over xDS\n  \
             With fill       the same, and a cache that misses asks the one that has it\n\n\
             Warming the caches...",
            style("Five pools of caches are about to be scaled out and restarted under load.").bold(),
        ))
    }

    pub fn warming(&self, steps: usize) -> anyhow::Result<ProgressBar> {
        let bar = if self.shown {
            ProgressBar::new(steps as u64)
        } else {
            ProgressBar::hidden()
        };
        Ok(bar.with_style(ProgressStyle::with_template("{bar:40} {percent}%")?))
    }

    pub fn heading(&self) -> anyhow::Result<()> {
        let titles = Policy::ALL
            .map(|policy| format!("{:<1$}", policy.title(), BAR + 8))
            .concat();
        self.say(
            style(format_args!(
                "\nOrigin load, second by second (less is better)\n     {titles}Moved"
            ))
            .bold(),
        )
    }

    pub fn scale_out(&self) -> anyhow::Result<()> {
        let added = CACHES_AFTER - CACHES_BEFORE;
        self.say(style(format_args!("     ── {added} empty caches join each pool: {CACHES_BEFORE} become {CACHES_AFTER} ──")).bold())
    }

    pub fn replacement(&self, places: Range<usize>) -> anyhow::Result<()> {
        let (first, last) = (places.start + 1, places.end);
        self.say(
            style(format_args!(
                "     ── rolling restart: empty caches replace numbers {first} to {last} ──"
            ))
            .bold(),
        )
    }

    pub fn second(&self, second: &Second, shows_handoff: bool) -> anyhow::Result<()> {
        let colours = [
            Style::new().dim(),
            Style::new().yellow(),
            Style::new().magenta(),
            Style::new().green(),
            Style::new().cyan(),
        ];
        let cells = second.samples.iter().zip(colours).map(|(sample, colour)| {
            let ratio = sample.origin_ratio();
            format!(
                "{:>5} {}  ",
                percent(ratio),
                colour.apply_to(format!("{:<BAR$}", bar(ratio)))
            )
        });
        let handoff = match second.handoff {
            _ if !shows_handoff => String::new(),
            Some(done) => format!("{done}%"),
            None => "done".into(),
        };
        self.say(
            format!(
                "{:>3.0}s {}{handoff}",
                second.time,
                cells.collect::<String>()
            )
            .trim_end(),
        )
    }
}

fn bar(ratio: f64) -> String {
    let eighths = (ratio.min(1.0) * (8 * BAR) as f64).round() as usize;
    "█".repeat(eighths / 8) + ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"][eighths % 8]
}
