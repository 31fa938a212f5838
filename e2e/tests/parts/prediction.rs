//! `hitlane replay` of real Varnishes' log, against the same traffic through Hitlane.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use hitlane_e2e::command::{command, output};
use hitlane_e2e::sandboxed;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::cache;
use crate::copies::together;
use crate::pool::{Pool, address};
use crate::sandbox::{Process, path, write};
use crate::site::Object;
use crate::web::get_from;

const OBJECTS: usize = 800;
const REQUESTS: usize = 6000;
const GAP: Duration = Duration::from_millis(10);

/// Every setting is Varnish's own, its grace too.
fn varnish(name: &str, address: &str) -> Result<Process> {
    cache::varnish_that(name, address, "")
}

#[sandboxed]
fn slow_a_replay_of_round_robins_log_predicts_the_pool() -> Result<()> {
    let pool = Pool::start(varnish, 4, 1)?;
    let plain = (4..8).map(|n| varnish(&format!("plain{n}"), &address(n)));
    let _plain: Vec<_> = plain.collect::<Result<_>>()?;
    // Nothing in a URL gives its lifetime away. With 0 it is private.
    for n in 0..OBJECTS {
        let lifetime = [3600, 2, 0, 15][n % 4];
        pool.site
            .define(&format!("/{n}"), Object::default().lifetime(lifetime));
    }
    let mut rng = StdRng::seed_from_u64(1);
    let draw = |_| {
        (
            (OBJECTS as f64 * rng.random::<f64>().powi(4)) as usize,
            rng.random_range(4..8),
        )
    };
    let traffic: Vec<(usize, usize)> = (0..REQUESTS).map(draw).collect();

    let began = Instant::now();
    let ratios = together(2, |side| {
        let mut hits = 0;
        for (turn, (object, cache)) in (0..).zip(&traffic) {
            std::thread::sleep((GAP * turn).saturating_sub(began.elapsed()));
            let front = [address(*cache), pool.front().into()];
            let response = get_from(&front[side], "shop", &format!("/{object}"))?;
            hits += usize::from(response.header("x-varnish")?.contains(' '));
        }
        Ok(100.0 * hits as f64 / REQUESTS as f64)
    })?;

    let mut replay = "hitlane replay --servers 4 --clients 1 --json".to_owned();
    for name in (4..8).map(|n| format!("plain{n}")) {
        let format =
            r#"%h %l %u %t "%r" %s %b "%{Referer}i" "%{User-agent}i" %{Varnish:handling}x"#;
        let mut dump = command("varnishncsa -d -n");
        let log = hitlane_e2e::command::run(dump.arg(path(&name)).args(["-F", format]), "")?;
        replay += &format!(" {}", write(&format!("{name}.access"), &log)?.display());
    }
    let result: serde_json::Value = serde_json::from_str(&output(&replay)?)?;
    let percent = |at: &str| {
        anyhow::Ok(
            100.0
                * result
                    .pointer(at)
                    .and_then(|it| it.as_f64())
                    .context("no figure")?,
        )
    };
    let logged = percent("/model/loggedHitRatio")?;
    let predicted = percent("/policies/hitlane/hitRatio")?;
    let simulated = percent("/policies/round-robin/hitRatio")?;
    println!(
        "  round robin {:.1}% (simulated {simulated:.1}%), Hitlane {:.1}% (predicted {predicted:.1}%)",
        ratios[0], ratios[1]
    );
    ensure!((logged - ratios[0]).abs() < 0.5 && ratios[1] > ratios[0] + 6.0);
    ensure!((predicted - ratios[1]).abs() <= 3.0);
    Ok(())
}
