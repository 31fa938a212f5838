//! The predicted hit ratio, against real caches that are then halved and doubled.
//!
//! `HITLANE_E2E_TRACE` may name a file with one number a line, to be asked for in place of the generated objects.

use std::time::{Duration, Instant};

use anyhow::Context;
use http_body_util::Full;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::*;
use crate::hitlane::{Local, server};
use crate::pool::address;
use crate::sandbox::write;
use crate::web::serve_origin;

const REQUESTS: usize = 36_000;
const MEASURED: usize = 11_000;
const GAP: Duration = Duration::from_micros(3333);
const VISITORS: usize = 6;

/// From 1 to 32 KiB. An eighth are private, and nothing in a URL gives a lifetime away.
fn object(number: u64) -> (usize, &'static str) {
    let mut rng = StdRng::seed_from_u64(number);
    let bytes = 1024.0 * 32_f64.powf(rng.random());
    let control = ["private", "max-age=5", "max-age=30", "max-age=30"].get(rng.random_range(0..8));
    (bytes as usize, control.unwrap_or(&"max-age=3600"))
}

fn serve() -> Result<()> {
    serve_origin(|request| {
        let number = request
            .uri()
            .path()
            .rsplit('/')
            .next()
            .and_then(|it| it.parse().ok());
        let (bytes, control) = object(number.unwrap_or(0));
        let mut response = http::Response::new(Full::new(vec![b'x'; bytes].into()));
        let control = http::HeaderValue::from_static(control);
        response.headers_mut().insert("cache-control", control);
        (response, Duration::ZERO)
    })
}

fn traffic() -> Result<Vec<u64>> {
    let Some(file) = std::env::var_os("HITLANE_E2E_TRACE") else {
        let mut rng = StdRng::seed_from_u64(1);
        return Ok(Vec::from_iter(
            (0..REQUESTS).map(|_| (30_000.0 * rng.random::<f64>().powi(5)) as u64),
        ));
    };
    let text = std::fs::read_to_string(file)?;
    Ok(text
        .lines()
        .take(REQUESTS)
        .map(str::parse)
        .collect::<Result<_, _>>()?)
}

/// The same traffic under new URLs. Gives the hit ratio at its end, by the caches' own word.
fn phase(name: usize, traffic: &[u64], sidecars: &[Sidecar]) -> Result<f64> {
    let began = Instant::now();
    let counts = together(VISITORS, |visitor| {
        let (mut hits, mut judged) = (0.0, 0.0);
        for (turn, object) in traffic.iter().enumerate().skip(visitor).step_by(VISITORS) {
            std::thread::sleep((GAP * turn as u32).saturating_sub(began.elapsed()));
            let response = get(
                &sidecars[visitor % sidecars.len()].address,
                &format!("/{name}/{object}"),
            )?;
            if turn + MEASURED >= traffic.len() && self::object(*object).1 != "private" {
                let is_hit = response
                    .header("x-varnish")
                    .is_ok_and(|it| it.contains(' '))
                    || response.header("x-cache").is_ok_and(|it| it == "HIT");
                (hits, judged) = (hits + f64::from(is_hit), judged + 1.0);
            }
        }
        Ok([hits, judged])
    })?;
    let sum = |of: usize| counts.iter().map(|it| it[of]).sum::<f64>();
    Ok(sum(0) / sum(1))
}

fn predicts(member: Start) -> Result<()> {
    serve()?;
    let caches = (0..8).map(|n| member(&format!("m{n}"), &address(n)));
    let _caches: Vec<_> = caches.collect::<Result<_>>()?;
    let manifests = |size: usize| {
        let pool = "apiVersion: hitlane.dev/v1alpha1\nkind: ContentPool\nmetadata: {name: assets}\nspec: {handoff: {duration: 0s}}\n";
        (0..size).fold(pool.to_owned(), |all, n| {
            all + &server(&format!("m{n}"), &address(n))
        })
    };
    let mut local = Local::with_flags(&manifests(4), "--admin 127.0.0.1:15076")?;
    let sidecars: Vec<_> = (0..3)
        .map(|n| Sidecar::start(n, "assets", ""))
        .collect::<Result<_>>()?;
    let traffic = traffic()?;
    let mut real = phase(4, &traffic, &sidecars)?;
    let status = status()?;
    println!("{}", hitlane("status")?.0);
    let mut worst = 0.0_f64;
    for size in [4, 2, 8] {
        if size != 4 {
            local.set(manifests(size))?;
            real = phase(size, &traffic, &sidecars)?;
        }
        let mut curve = status["sizing"]["curve"].as_array().into_iter().flatten();
        let predicted = curve
            .find(|it| it["servers"] == size)
            .and_then(|it| it["hitRatio"].as_f64());
        let predicted =
            predicted.with_context(|| format!("{size} is not in {}", status["sizing"]))?;
        println!(
            "  {size} members: predicted {:.1}%, real {:.1}%",
            100.0 * predicted,
            100.0 * real
        );
        worst = worst.max((predicted - real).abs());
    }
    ensure!(worst <= 0.03, "it is {worst} off");
    Ok(())
}

fn varnish(name: &str, address: &str, rules: &str) -> Result<Process> {
    let vcl = format!(r#"vcl 4.1; backend default {{ .host = "127.0.0.1"; }} {rules}"#);
    cache::varnish_with(name, address, &vcl, "-p thread_pool_min=20 -s malloc,5m")
}

#[sandboxed]
fn slow_the_curve_predicts_varnish() -> Result<()> {
    predicts(|name, address| varnish(name, address, ""))
}

#[sandboxed]
fn slow_the_curve_predicts_a_varnish_that_hides_lifetimes() -> Result<()> {
    let rules = |name: &str, address: &str| {
        let hide =
            r#"unset resp.http.Age; if (!obj.uncacheable) { unset resp.http.Cache-Control; }"#;
        varnish(name, address, &format!("sub vcl_deliver {{ {hide} }}"))
    };
    predicts(rules)
}

/// Only an nginx with a master process has a cache manager.
#[sandboxed]
fn slow_the_curve_predicts_nginx() -> Result<()> {
    predicts(|name, address| {
        let folder = path(name).display().to_string();
        let text = format!(
            "user root; daemon off; pid {folder}/pid; events {{}} http {{ access_log off; proxy_temp_path {folder}/proxy;
               proxy_cache_path {folder}/objects keys_zone=objects:4m max_size=7m inactive=1h;
               server {{ listen {address}; location / {{ proxy_pass http://127.0.0.1; proxy_cache objects;
                 add_header X-Cache $upstream_cache_status always; }} }} }}"
        );
        let file = write(&format!("{name}/nginx.conf"), &text)?;
        Process::start(
            name,
            command::command("nginx -e stderr -c").arg(file),
            address,
        )
    })
}
