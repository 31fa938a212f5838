//! `hitlane replay`: what Hitlane would have done with the requests of an access log.

mod html;
mod report;
mod units;

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use clap::ArgGroup;
use hitlane_logs::Log;
use hitlane_routing::Settings;
use hitlane_routing::settings::{Group, LocalityMode, Strategy};
use hitlane_sim::replay::{Capacity, Scale, Setup, Timing, replay_all};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use self::units::{Bytes, Change, Position};
use crate::local::{Manifests, Source};
use crate::output;

/// Each size of a sweep is seven more simulated pools.
const MAX_SWEEP: usize = 16;

const EXAMPLES: &str = "\
Examples:
  hitlane replay access.log --servers 8 --cache-size 512Mi
  hitlane replay access.log.gz --cache-size 512Mi --sweep 2,4,8,16 --html report.html
  hitlane replay access.log* --servers 8 --cache-size 512Mi --ttl 2m
  hitlane replay keys.txt --servers 8 --cache-objects 10000 --scale 12@50%
  kubectl logs deploy/nginx | hitlane replay - --pool pool.yaml --json";

/// The command line of `hitlane replay`.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, group = ArgGroup::new("cache"))]
pub struct Args {
    /// The logs, which are merged by their times: plain, gzip, xz, zstd or bzip2; - is standard input
    #[arg(default_value = "-", value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    files: Vec<PathBuf>,
    /// The number of caches
    #[arg(long, value_name = "N", default_value = "4", value_parser = units::servers)]
    servers: usize,
    /// How many objects each cache holds [default: 10000]
    #[arg(long, value_name = "COUNT", group = "cache", value_parser = units::count)]
    cache_objects: Option<u64>,
    /// How many bytes each cache holds, such as 512Mi or 2G
    #[arg(long, alias = "cache-bytes", value_name = "BYTES", group = "cache", value_parser = units::size)]
    cache_size: Option<Bytes>,
    /// How many sidecars share the requests
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u16).range(1..=1000))]
    clients: u16,
    /// Requests a second, in place of the log's own times [default: 1000, for a log that has none]
    #[arg(long, value_name = "N", value_parser = units::rate)]
    rate: Option<u64>,
    /// Objects expire this long after they were fetched [default: estimated from the log's hits and misses, or else never]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    ttl: Option<Duration>,
    /// For that estimate, how many caches behind round robin wrote the log; 1 for one cache or for hashing [default: --servers]
    #[arg(long, value_name = "N", value_parser = units::servers, conflicts_with = "ttl")]
    logged_servers: Option<usize>,
    /// Change to N caches after a number of requests or a part of the log: 12@100000, 12@50%; may be repeated
    #[arg(long, value_name = "N@WHEN", value_delimiter = ',', value_parser = units::change)]
    scale: Vec<Change>,
    /// Also try these numbers of caches, such as 2,4,8,16
    #[arg(long, value_name = "N,...", value_delimiter = ',', value_parser = units::servers)]
    sweep: Vec<usize>,
    /// Take the settings from the ContentPool in this manifest
    #[arg(short = 'f', long, value_name = "FILE")]
    pool: Option<PathBuf>,
    /// The log's format [default: detected]
    #[arg(long, help_heading = "Input")]
    format: Option<Format>,
    /// The CSV column or JSON field with the URL or key [default: detected]
    #[arg(long, value_name = "NAME", help_heading = "Input")]
    key_field: Option<String>,
    /// The CSV column or JSON field with the size in bytes [default: detected]
    #[arg(long, value_name = "NAME", help_heading = "Input")]
    size_field: Option<String>,
    /// The CSV column or JSON field with the host; none leaves it out of the key [default: detected]
    #[arg(long, value_name = "NAME|none", help_heading = "Input")]
    host_field: Option<String>,
    /// The CSV column or JSON field with the query; none leaves it out of the key [default: detected]
    #[arg(long, value_name = "NAME|none", help_heading = "Input")]
    query_field: Option<String>,
    #[command(flatten)]
    style: crate::output::Style,
    /// Also write a report with charts, as one self-contained page
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    html: Option<PathBuf>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    /// Common or combined, from nginx, Apache or varnishncsa; or the default of Envoy, Istio, HAProxy, Squid, Traffic Server, S3 or an AWS load balancer
    #[value(alias = "combined")]
    Common,
    /// One JSON object a line
    Json,
    /// A table with a header, separated by commas, tabs, semicolons or bars; or a W3C log
    #[value(alias = "tsv")]
    Csv,
    /// One key or URL a line
    Keys,
}

/// Replays the log and reports.
pub fn run(mut args: Args) -> anyhow::Result<()> {
    let name = match &args.files[..] {
        [_] if args.is_stdin() => "standard input".into(),
        [file] => file.display().to_string(),
        files => format!("{} files", files.len()),
    };
    ensure!(
        args.files.len() == 1 || !args.is_stdin(),
        "- cannot stand beside other files"
    );
    if let Some(note) = args.cache_size.as_ref().and_then(|size| size.note.as_ref()) {
        eprintln!("note: {note}");
    }
    ensure!(
        !(args.is_stdin() && io::stdin().is_terminal()),
        "name a log file, or pipe one in; see --help"
    );
    args.sweep.sort_unstable();
    args.sweep.dedup();
    ensure!(
        args.sweep.len() <= MAX_SWEEP,
        "--sweep takes at most {MAX_SWEEP} sizes"
    );
    if let Some(page) = &args.html {
        args.check_destination(page)?;
    }
    let settings = args
        .pool
        .as_deref()
        .map(settings)
        .transpose()?
        .unwrap_or_default();
    let comparison = args
        .compare(settings)
        .with_context(|| format!("cannot replay {name}"))?;

    for warning in report::warnings(&comparison) {
        eprintln!("warning: {warning}");
    }
    if let Some(page) = &args.html {
        std::fs::write(page, html::page(&name, &comparison))
            .with_context(|| format!("cannot write {}", page.display()))?;
    }
    if args.style.is_json() {
        output::print_json(&comparison)
    } else {
        output::print(report::text(&name, &comparison))
    }
}

impl Args {
    fn is_stdin(&self) -> bool {
        self.files.iter().any(|file| file == Path::new("-"))
    }

    /// A long replay must not end in a typing mistake, or with the report written over the log.
    fn check_destination(&self, page: &Path) -> anyhow::Result<()> {
        let folder = page
            .parent()
            .filter(|folder| !folder.as_os_str().is_empty());
        ensure!(
            folder.is_none_or(Path::is_dir),
            "--html {}: there is no such folder",
            page.display()
        );
        let mut inputs = (self.files.iter())
            .chain(&self.pool)
            .flat_map(|input| input.canonicalize());
        let overwrites = page
            .canonicalize()
            .is_ok_and(|page| inputs.any(|input| input == page));
        ensure!(
            !overwrites,
            "--html {} would overwrite an input",
            page.display()
        );
        Ok(())
    }

    fn compare(&self, settings: Settings) -> anyhow::Result<hitlane_sim::replay::Comparison> {
        let objects = Capacity::Objects(self.cache_objects.unwrap_or(10_000));
        let setup = Setup {
            servers: self.servers,
            cache: (self.cache_size.as_ref()).map_or(objects, |size| Capacity::Bytes(size.bytes)),
            clients: self.clients.into(),
            rate: self.rate.unwrap_or(1000),
            scale: self.scale()?,
            sweep: self.sweep.clone(),
            settings,
        };
        let mut timing = Timing::default();
        timing.ttl = self.ttl;
        timing.ignores_times = self.rate.is_some();
        timing.logged_servers = self.logged_servers;
        Ok(replay_all(self.open("Replaying")?, setup, &timing)?)
    }

    /// A part of the log is a part of its requests, so they are counted first.
    fn scale(&self) -> anyhow::Result<Vec<Scale>> {
        let mut requests = 0;
        if self
            .scale
            .iter()
            .any(|change| matches!(change.at, Position::Fraction(_)))
        {
            ensure!(
                !self.is_stdin()
                    && self
                        .files
                        .iter()
                        .all(|file| file.is_file() || !file.exists()),
                "--scale with a percentage reads the log twice, which a pipe does not allow; give a number of requests"
            );
            // The replay itself names what is wrong with a log.
            for (_, mut log) in self.open("Counting")? {
                while let Ok(Some(_)) = log.next_entry() {
                    requests += 1;
                }
            }
        }
        let resolve = |change: &Change| Scale {
            servers: change.servers,
            after: match change.at {
                Position::Requests(after) => after,
                Position::Fraction(part) => (part * requests as f64) as u64,
            },
        };
        let mut scale: Vec<_> = self.scale.iter().map(resolve).collect();
        scale.sort_by_key(|scale| scale.after);
        Ok(scale)
    }

    /// The logs, behind a progress bar that shows only on a terminal.
    fn open(&self, doing: &'static str) -> anyhow::Result<Vec<(String, Log<'static>)>> {
        let lengths = self.files.iter().flat_map(|file| file.metadata());
        let length = lengths.map(|it| it.len()).sum();
        let template = match length {
            0 => "{msg} {spinner} {bytes} ({bytes_per_sec})",
            _ => "{msg} {wide_bar} {bytes}/{total_bytes}, {eta} left",
        };
        let bar = ProgressBar::new(length).with_style(ProgressStyle::with_template(template)?);
        let bar = bar
            .with_message(doing)
            .with_finish(ProgressFinish::AndClear);
        let options = hitlane_logs::Options {
            format: self.format.map(|format| match format {
                Format::Common => hitlane_logs::Format::Common,
                Format::Json => hitlane_logs::Format::Json,
                Format::Csv => hitlane_logs::Format::Csv,
                Format::Keys => hitlane_logs::Format::Keys,
            }),
            key_field: self.key_field.clone(),
            size_field: self.size_field.clone(),
        };
        let mut url = hitlane_logs::UrlFields::default();
        url.host = field(self.host_field.as_deref());
        url.query = field(self.query_field.as_deref());
        let open = |file: &Path| {
            let source: Box<dyn Read> = match self.is_stdin() {
                true => Box::new(io::stdin()),
                false => Box::new(File::open(file)?),
            };
            Log::open_with(bar.wrap_read(source), &options, &url)
        };
        let mut logs = Vec::new();
        for file in &self.files {
            let name = file.display().to_string();
            match open(file) {
                Ok(log) => logs.push((name, log)),
                Err(error) if self.files.len() == 1 => return Err(error.into()),
                // As a log is that has just been rotated.
                Err(hitlane_logs::Error::Empty) => {}
                Err(error) => return Err(error).context(name),
            }
        }
        Ok(logs)
    }
}

fn field(flag: Option<&str>) -> hitlane_logs::Field {
    match flag {
        None => hitlane_logs::Field::Detected,
        Some(name) if name.eq_ignore_ascii_case("none") => hitlane_logs::Field::Unused,
        Some(name) => hitlane_logs::Field::Named(name.to_owned()),
    }
}

/// The settings of the one pool in `manifest`, with a warning for each that a log cannot exercise.
fn settings(manifest: &Path) -> anyhow::Result<Settings> {
    let pools = Manifests::parse(&Source::read_all(&[manifest.to_owned()])?)?.settings()?;
    let settings = match pools.as_slice() {
        [settings] => settings.clone(),
        _ => bail!(
            "{} has {} ContentPools; give a file with one",
            manifest.display(),
            pools.len()
        ),
    };
    let gaps = [
        (
            matches!(settings.key.group, Some(Group::Header(_))),
            "a log has no request headers, so spec.key falls back to the URL",
        ),
        (
            settings.locality.mode != LocalityMode::Disabled,
            "a replay has no zones, so spec.locality plays no part",
        ),
        (
            settings.selection.strategy != Strategy::GoWithTheWinner,
            "simulated caches answer at once, so spec.selection.strategy has no delay or rate to act on",
        ),
    ];
    for (_, gap) in gaps.iter().filter(|(applies, _)| *applies) {
        eprintln!("warning: {gap}");
    }
    Ok(settings)
}
