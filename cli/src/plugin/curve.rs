//! Draws why a pool misses, and what it would hit at other sizes.

use std::fmt;
use std::time::Duration;

use hitlane_crds::ContentPoolStatus;

use super::{operator, printable};
use crate::output::{self, percent};

const WIDTH: f64 = 40.0;
const OLD_AFTER: Duration = Duration::from_secs(60);

pub(super) fn draw(status: &ContentPoolStatus, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    if let Some(misses) = status.misses {
        let shares = misses
            .shares()
            .map(|it| format!("{} {}", it.0, percent(it.1)));
        writeln!(f, "\nTo the origin: {}", shares.join("   "))?;
    }
    let Some(sizing) = &status.sizing else {
        return Ok(());
    };
    let age = sizing.time.as_ref().map(|it| operator::age(it.0));
    let age = age.filter(|&it| it > OLD_AFTER);
    let age = age.map_or(String::new(), |it| {
        format!(" ({} old)", operator::brief(it))
    });
    writeln!(f, "Sizing: {}{age}", printable(&sizing.message))?;
    let row = |size: String, hit_ratio: f64, note: &str| {
        let bar = "#".repeat((hit_ratio.clamp(0.0, 1.0) * WIDTH).round() as usize);
        [size, percent(hit_ratio), bar, note.into()]
    };
    let points = sizing.curve.iter().map(|it| {
        let note = match (
            it.servers == status.ready_servers,
            Some(it.servers) == sizing.recommended_servers,
        ) {
            (true, true) => "now, recommended",
            (true, false) => "now",
            (false, true) => "recommended",
            (false, false) => "",
        };
        row(it.servers.to_string(), it.hit_ratio, note)
    });
    let rows = Vec::from_iter(
        points.chain(
            sizing
                .ceiling
                .map(|it| row("no limit".into(), it, "ceiling")),
        ),
    );
    match rows.is_empty() {
        true => Ok(()),
        false => writeln!(
            f,
            "\n{}",
            output::table(&["MEMBERS", "HIT RATIO", "", ""], rows)
        ),
    }
}
