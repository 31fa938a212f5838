//! The three locality modes side by side. The SPOCA paper describes Zebra, but gives no figures.

use std::time::Duration;

use hitlane_routing::{Settings, settings::LocalityMode};

use super::{Findings, Run};
use crate::plot::Chart;
use crate::workload::{Zipf, key_of};
use crate::world::{Error, World};

const ZONES: [&str; 3] = ["a", "b", "c"];
const CACHES: usize = 12;
const CLIENTS: usize = 6;
const RATE: usize = 5_000;
/// Objects have 1 to 63 KiB.
const MEAN_KIB: u64 = 32;

#[derive(Default)]
struct Bytes {
    all: f64,
    cross_zone: f64,
    origin: f64,
    unanswered: f64,
}

fn serve(world: &mut World, objects: &mut Zipf, seconds: usize) -> Result<Bytes, Error> {
    let mut bytes = Bytes::default();
    for _ in 0..seconds {
        world.tick(Duration::from_secs(1))?;
        for (turn, object) in objects.take(RATE).enumerate() {
            let client = turn % CLIENTS;
            let size = 1 + key_of(!object).content % (2 * MEAN_KIB - 1);
            let Some(served) = world.request(client, key_of(object), size) else {
                bytes.unanswered += 1.0;
                continue;
            };
            bytes.all += size as f64;
            bytes.origin += (size * served.fetches) as f64;
            bytes.cross_zone +=
                size as f64 * f64::from(served.cache % ZONES.len() != client % ZONES.len());
        }
    }
    Ok(bytes)
}

pub(super) fn run(run: &Run<'_>) -> Result<Findings, Error> {
    let library = 200_000;
    let capacity = 10_000;
    let seconds = run.size(200, 60);
    let mut findings = Findings::new(format!(
        "3 zones, each with 2 clients and 4 caches of about {capacity} objects; Zipf 0.8 over {library} objects of 1 to 63 KiB"
    ));
    let modes = [
        LocalityMode::Disabled,
        LocalityMode::Popular,
        LocalityMode::Always,
    ];
    let mut step = run.steps(modes.len());
    let mut cross_zone = Vec::new();
    let mut origin = Vec::new();
    let mut unanswered = 0.0;
    for mode in modes {
        let mut settings = Settings::default();
        settings.locality.mode = mode;
        let mut world = World::new(settings)?;
        for zone in ZONES.iter().cycle().take(CACHES) {
            world.add_cache(capacity * MEAN_KIB)?.spec.zone = Some((*zone).into());
        }
        for (client, zone) in (0..).zip(ZONES.iter().cycle().take(CLIENTS)) {
            world.add_client(Some(zone), run.seed_of(client));
        }
        let mut objects = Zipf::new(library, 0.8, run.seed_of(0));
        serve(&mut world, &mut objects, seconds)?;
        let steady = serve(&mut world, &mut objects, seconds / 2)?;
        cross_zone.push(steady.cross_zone / steady.all);
        origin.push(steady.origin / steady.all);
        findings.fraction(
            format!("{mode:?}: cross-zone bytes"),
            steady.cross_zone / steady.all,
            None,
        );
        findings.fraction(
            format!("{mode:?}: origin bytes"),
            steady.origin / steady.all,
            None,
        );

        world
            .caches
            .iter_mut()
            .step_by(ZONES.len())
            .for_each(|cache| cache.spec.ready = false);
        unanswered += serve(&mut world, &mut objects, 10)?.unanswered;
        step();
    }
    findings.number(
        "Requests unanswered after a zone loses its caches",
        unanswered,
        None,
    );
    let chart = Chart::bars(
        "The locality modes in three zones",
        "of the bytes served",
        modes.map(|mode| format!("{mode:?}")),
    );
    findings.charts.push(
        chart
            .percent()
            .bar("across zones", cross_zone)
            .bar("from the origin", origin),
    );
    Ok(findings)
}
