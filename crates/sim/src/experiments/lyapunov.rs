//! Lyapunov routing against nearest-zone routing. The paper's workload is not public and its text
//! gives no numbers, so this checks the shape of its Figures 2 to 4.

use hitlane_routing::settings::{LocalityMode, Lyapunov, Strategy};
use hitlane_routing::{Key, Settings};

use super::measures::{highest, mean};
use super::network::{Network, Second};
use super::{Findings, Run};
use crate::plot::Chart;
use crate::workload::{Zipf, key_of};
use crate::world::{Error, World};

const ZONES: [&str; 3] = ["a", "b", "c"];
const MEMBERS: usize = 9;
/// Requests a second: what a member can carry, what a zone sends, and what one sends in the crowd.
const CAPACITY: u32 = 500;
const CALM: usize = 500;
const CROWD: usize = 2_500;
/// The seconds at which the crowd comes and goes, counted from the end of the warm-up.
const CROWDED: std::ops::Range<usize> = 30..120;

struct Site {
    network: Network,
    objects: Zipf,
}

impl Site {
    /// A warm pool under Lyapunov routing with this V, or else under nearest-zone routing.
    fn new(run: &Run<'_>, v: Option<f64>) -> Result<Self, Error> {
        let mut settings = Settings::default();
        match v {
            Some(v) => {
                let classes = vec!["/video/".into()];
                settings.selection.strategy = Strategy::Lyapunov(Lyapunov {
                    capacity: CAPACITY,
                    v,
                    classes,
                    ..Lyapunov::default()
                });
            }
            None => settings.locality.mode = LocalityMode::Always,
        }
        let mut world = World::new(settings)?;
        for zone in ZONES.iter().cycle().take(MEMBERS) {
            world.add_cache(2_000)?.spec.zone = Some((*zone).into());
        }
        (0..)
            .zip(ZONES)
            .for_each(|(client, zone)| world.add_client(Some(zone), run.seed_of(client)));
        let mut network = Network::new(world, 1.0 / f64::from(CAPACITY), !run.seed_of(0));
        network.cross_zone_rtt = 0.030;
        network.origin_time = 0.050;
        let mut site = Self {
            network,
            objects: Zipf::new(50_000, 0.8, run.seed_of(0)),
        };
        site.serve(run.size(120, 60), |_| CALM)?;
        Ok(site)
    }

    /// `first_zone` gives the first zone's rate in each second. The others stay calm.
    fn serve(
        &mut self,
        seconds: usize,
        first_zone: impl Fn(usize) -> usize,
    ) -> Result<Vec<Second>, Error> {
        let second = |second| {
            let clients = [first_zone(second), CALM, CALM]
                .into_iter()
                .enumerate()
                .flat_map(|(client, rate)| std::iter::repeat_n(client, rate));
            let keys = self.objects.by_ref().map(|object| Key {
                class: (object % 2) as u8,
                ..key_of(object)
            });
            self.network.second(clients.zip(keys))
        };
        (0..seconds).map(second).collect()
    }
}

/// The busiest member's requests over these seconds, as a share of its capacity.
fn peak_load(seconds: &[Second]) -> f64 {
    highest((0..MEMBERS).map(|member| mean(seconds.iter().map(|second| second.sent[member]))))
        / f64::from(CAPACITY)
}

pub(super) fn run(run: &Run<'_>) -> Result<Findings, Error> {
    let mut findings = Findings::new(format!(
        "3 zones, 30 ms apart, of 3 members that carry {CAPACITY} requests a second; a zone sends {CALM}, and {CROWD} in the crowd; origin 50 ms; delay bound 100 ms"
    ));
    let presets = [Lyapunov::DELAY, Lyapunov::BALANCED, Lyapunov::HIT_RATIO];
    let sweep = [
        0.0, presets[0], 0.35, presets[1], 0.75, presets[2], 1.5, 2.0,
    ];
    let values = run.size(&sweep[..], &presets);
    let mut step = run.steps(values.len() + 2);

    let crowd = |chart: Chart| {
        chart
            .mark(CROWDED.start as f64, "crowd in one zone")
            .mark(CROWDED.end as f64, "it leaves")
    };
    let mut delays = crowd(Chart::lines(
        "Delay in a flash crowd, cut off at 600 ms",
        "seconds",
        "mean delay, ms",
    ))
    .y_range(0.0, 600.0);
    let mut loads = crowd(Chart::lines(
        "The busiest member",
        "seconds",
        "share of its capacity",
    ))
    .percent()
    .y_range(0.0, 2.5);
    for (name, v, paper) in [
        ("Lyapunov", Some(presets[1]), "stable"),
        ("nearest zone", None, "unstable"),
    ] {
        let seconds = Site::new(run, v)?.serve(CROWDED.end + 60, |second| {
            if CROWDED.contains(&second) {
                CROWD
            } else {
                CALM
            }
        })?;
        let settled = &seconds[CROWDED.start + 10..CROWDED.end];
        let delay = |seconds: &[Second]| {
            seconds
                .iter()
                .map(|second| second.delay)
                .collect::<Vec<_>>()
        };
        findings.seconds(
            format!("Crowd, {name}: worst second's delay"),
            highest(delay(&seconds)),
            None,
        );
        findings.seconds(
            format!("Crowd, {name}: mean delay after 10 s"),
            mean(delay(settled)),
            paper,
        );
        findings.fraction(
            format!("Crowd, {name}: busiest member after 10 s"),
            highest(settled.chunks(5).map(peak_load)),
            None,
        );
        delays = delays.line(
            name,
            (0..)
                .map(f64::from)
                .zip(seconds.iter().map(|second| second.delay * 1e3)),
        );
        loads = loads.line(
            name,
            (0..).map(f64::from).zip(seconds.chunks(1).map(peak_load)),
        );
        step();
    }

    let mut hit_ratios = Vec::new();
    let mut mean_delays = Vec::new();
    for &v in values {
        let seconds = Site::new(run, Some(v))?.serve(run.size(240, 40), |_| CALM)?;
        let [hit_ratio, delay] = [
            mean(seconds.iter().map(|s| s.hit_ratio)),
            mean(seconds.iter().map(|s| s.delay)),
        ];
        if let Some(rank) = presets.iter().position(|preset| *preset == v) {
            let paper = ["lowest", "between", "highest"][rank];
            findings.fraction(format!("V = {v}: hit ratio"), hit_ratio, paper);
            findings.seconds(format!("V = {v}: mean delay"), delay, paper);
        }
        hit_ratios.push((v, hit_ratio));
        mean_delays.push((v, delay * 1e3));
        step();
    }
    findings.charts.extend([
        delays,
        loads,
        Chart::lines("V raises the hit ratio", "V", "hit ratio")
            .percent()
            .y_range(0.45, 0.7)
            .line("hit ratio", hit_ratios),
        Chart::lines("V raises the delay", "V", "mean delay, ms")
            .y_range(25.0, 45.0)
            .line("delay", mean_delays),
    ]);
    Ok(findings)
}
