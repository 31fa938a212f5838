//! The limits of a pool's settings.

use std::{fmt::Debug, ops::RangeInclusive, time::Duration};

use http::{HeaderName, Method};

use super::{
    Group, LocalityMode, MAX_CLASSES, MAX_MIN_BYTES, MAX_MIN_REQUESTS, MAX_SPREAD, Query, Settings,
    SettingsError, Signal, Strategy, Stripes, Trials, compile,
};

const MAX_LIST: usize = 64;
const DAY: Duration = Duration::from_secs(24 * 60 * 60);
const SOME_TIME: RangeInclusive<Duration> = Duration::from_millis(1)..=DAY;

pub(crate) fn within<T: PartialOrd + Debug>(
    field: &'static str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<(), SettingsError> {
    if range.contains(&value) {
        return Ok(());
    }
    Err(SettingsError {
        field,
        problem: format!(
            "{value:?} is not from {:?} to {:?}",
            range.start(),
            range.end()
        ),
    })
}

fn header_name(field: &'static str, name: &str) -> Result<(), SettingsError> {
    match HeaderName::try_from(name) {
        Ok(_) => Ok(()),
        Err(_) => Err(SettingsError {
            field,
            problem: format!("{name:?} is not a header name"),
        }),
    }
}

impl Settings {
    /// Checks every limit.
    pub fn validate(&self) -> Result<(), SettingsError> {
        self.validate_key()?;
        within(
            "selection.spread",
            usize::from(self.selection.spread),
            1..=MAX_SPREAD,
        )?;
        within("selection.window", self.selection.window, 1..=64)?;
        if let Strategy::MaxBitRate { bits_per_second } = self.selection.strategy {
            within(
                "selection.targetBitRate",
                bits_per_second,
                1..=1_000_000_000_000,
            )?;
        }
        self.validate_steering()?;
        within("hot.window", self.hot.window, SOME_TIME)?;
        let floor = &self.hot.min_rate;
        within("hot.minRate.requests", floor.requests, 0..=MAX_MIN_REQUESTS)?;
        within("hot.minRate.bytes", floor.bytes, 0..=MAX_MIN_BYTES)?;
        within(
            "handoff.duration",
            self.handoff.duration,
            Duration::ZERO..=DAY,
        )?;
        within("locality.window", self.locality.window, SOME_TIME)?;
        if let Some(tuning) = &self.tuning {
            within("weights.tuning.interval", tuning.interval, SOME_TIME)?;
            within("weights.tuning.minPercent", tuning.min_percent, 1..=100)?;
            within("weights.tuning.maxPercent", tuning.max_percent, 100..=1000)?;
        }
        if let Signal::Header(name) = &self.signal {
            header_name("signal.header", name)?;
        }
        self.validate_purge()?;
        if let Some(stripes) = &self.stripes {
            within("stripes.size", stripes.size, Stripes::SIZES)?;
            within("stripes.readAhead", stripes.read_ahead, 0..=4 << 30)?;
            prefixes("stripes.paths", &stripes.paths, "/models/")?;
        }
        within("retry.on", self.retry.on.len(), 0..=MAX_LIST)?;
        for &status in &self.retry.on {
            within("retry.on", status, 400..=599)?;
        }
        within("timeouts.connect", self.timeouts.connect, SOME_TIME)?;
        within("timeouts.silence", self.timeouts.silence, SOME_TIME)?;
        within("timeouts.tunnel", self.timeouts.tunnel, SOME_TIME)?;
        within("timeouts.response", self.timeouts.response, SOME_TIME)
    }

    fn validate_key(&self) -> Result<(), SettingsError> {
        if let Query::Ignore(names) | Query::Keep(names) = &self.key.query {
            within("key.query", names.len(), 0..=MAX_LIST)?;
        }
        match &self.key.group {
            Some(Group::PathSegments(count)) => within("key.group.pathSegments", *count, 1..=32),
            Some(Group::Regex(pattern)) => compile(pattern).map(drop),
            Some(Group::Header(name)) => header_name("key.group.header", name),
            Some(Group::HostLabel) | None => Ok(()),
        }
    }

    fn validate_purge(&self) -> Result<(), SettingsError> {
        let field = "purge.methods";
        within(field, self.purge.methods.len(), 0..=MAX_LIST)?;
        for name in &self.purge.methods {
            if !name
                .parse::<Method>()
                .is_ok_and(|method| ![Method::GET, Method::HEAD, Method::CONNECT].contains(&method))
            {
                return Err(SettingsError {
                    field,
                    problem: format!("{name:?} is not a method that can purge"),
                });
            }
        }
        prefixes("purge.paths", &self.purge.paths, "/purge/")?;
        within("purge.notHeld", self.purge.not_held.len(), 0..=MAX_LIST)?;
        for &status in &self.purge.not_held {
            within("purge.notHeld", status, 300..=599)?;
        }
        within("purge.timeout", self.purge.timeout, SOME_TIME)
    }
}

fn prefixes(field: &'static str, paths: &[String], example: &str) -> Result<(), SettingsError> {
    within(field, paths.len(), 0..=MAX_LIST)?;
    match paths.iter().find(|path| !is_plain_prefix(path)) {
        Some(path) => Err(SettingsError {
            field,
            problem: format!(
                "{path:?} is not a prefix such as {example}: it needs a name after the first slash, and \
                 has only letters, digits, -._~ and single slashes, with no . or .. between them"
            ),
        }),
        None => Ok(()),
    }
}

/// Whether every cache reads this start of a path as it stands.
fn is_plain_prefix(path: &str) -> bool {
    let is_name = |name: &str| {
        let is_unreserved = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte);
        !matches!(name, "" | "." | "..") && name.bytes().all(is_unreserved)
    };
    let names = path.strip_suffix('/').unwrap_or(path).strip_prefix('/');
    path.len() <= 256 && names.is_some_and(|names| names.split('/').all(is_name))
}

fn refuse_if(wrong: bool, field: &'static str, problem: &str) -> Result<(), SettingsError> {
    if wrong {
        Err(SettingsError {
            field,
            problem: problem.into(),
        })
    } else {
        Ok(())
    }
}

impl Settings {
    pub(super) fn validate_steering(&self) -> Result<(), SettingsError> {
        let delays = || Duration::from_millis(1)..=Duration::from_secs(60);
        match &self.selection.strategy {
            Strategy::GoWithTheWinner | Strategy::MaxBitRate { .. } => return Ok(()),
            Strategy::Fuzzy(fuzzy) => {
                within("selection.fuzzy.farRtt", fuzzy.far_rtt, delays())?;
                within("selection.fuzzy.queueLimit", fuzzy.queue_limit, 1..=100_000)?;
            }
            Strategy::Lyapunov(lyapunov) => {
                within(
                    "selection.lyapunov.capacity",
                    lyapunov.capacity,
                    1..=10_000_000,
                )?;
                within(
                    "selection.lyapunov.delayBound",
                    lyapunov.delay_bound,
                    delays(),
                )?;
                within("selection.lyapunov.v", lyapunov.v, 0.0..=2.0)?;
                let field = "selection.lyapunov.classes";
                let classes = &lyapunov.classes;
                within(field, classes.len(), 0..=MAX_CLASSES)?;
                let is_prefix = |class: &String| class.starts_with('/') && class.len() <= 256;
                refuse_if(
                    !classes.iter().all(is_prefix),
                    field,
                    "a class is a path prefix: it starts with / and has at most 256 bytes",
                )?;
                refuse_if(
                    self.locality.mode != LocalityMode::Disabled,
                    "locality.mode",
                    "Lyapunov routing chooses zones itself, so this must be Disabled",
                )?;
            }
        }
        refuse_if(
            self.selection.trials == Trials::Always,
            "selection.trials",
            "Fuzzy and Lyapunov hold no trials, so this cannot be Always",
        )
    }
}
