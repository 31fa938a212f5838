//! From a pool's spec to routing's settings. Each CEL rule has its counterpart here.

use hitlane_routing::{Settings, settings};

use super::*;
use crate::server::check_zone;

type Result<T> = std::result::Result<T, FieldError>;

impl ContentPoolSpec {
    /// The pool's settings, with the whole spec checked.
    pub fn settings(&self) -> Result<Settings> {
        self.check_members()?;
        let settings = Settings {
            key: settings::KeySettings {
                ignore_host: self.key.ignore_host,
                query: self
                    .key
                    .query
                    .as_ref()
                    .map(query)
                    .transpose()?
                    .unwrap_or_default(),
                group: self.key.group.as_ref().map(group).transpose()?,
            },
            selection: selection(&self.selection)?,
            hot: settings::Hot {
                mode: self.hot.mode.into(),
                window: self.hot.window.parse("spec.hot.window")?,
                min_rate: settings::MinRate {
                    requests: self.hot.min_rate.requests,
                    bytes: self.hot.min_rate.bytes,
                },
            },
            handoff: settings::Handoff {
                duration: self.handoff.duration.parse("spec.handoff.duration")?,
            },
            fill: (self.fill.is_some() || self.cache.is_some()).then(settings::Fill::default),
            stripes: self.stripes.as_ref().map(Stripes::settings).transpose()?,
            locality: locality(&self.locality)?,
            tuning: self.weights.tuning.as_ref().map(tuning).transpose()?,
            signal: signal(&self.signal)?,
            purge: settings::Purge {
                methods: self.purge.methods.clone(),
                paths: self.purge.paths.clone(),
                not_held: self.purge.not_held.clone(),
                accept_queued: self.purge.accept_queued,
                timeout: self.purge.timeout.parse("spec.purge.timeout")?,
            },
            timeouts: settings::Timeouts {
                connect: self.timeouts.connect.parse("spec.timeouts.connect")?,
                silence: self.timeouts.silence.parse("spec.timeouts.silence")?,
                response: self.timeouts.response.parse("spec.timeouts.response")?,
                tunnel: self.timeouts.tunnel.parse("spec.timeouts.tunnel")?,
            },
            retry: settings::Retry {
                on: [&self.retry.on[..], &self.retry.unquoted_on].concat(),
            },
            origin: (self.origin.as_ref())
                .map(|it| origin(it, self.cache.is_some()))
                .transpose()?,
            tls: self
                .tls
                .as_ref()
                .map(|given| tls(given, "spec.tls"))
                .transpose()?,
            server_header: self.server_header,
        };
        let validated = settings.validate();
        validated
            .map_err(|error| FieldError::new(format!("spec.{}", error.field), error.problem))?;
        Ok(settings)
    }

    fn check_members(&self) -> Result<()> {
        if let Some(cache) = &self.cache {
            FieldError::unless(self.selector.is_none(), "spec.cache", EXCLUDES_SELECTOR)?;
            FieldError::unless(self.origin.is_some(), "spec.origin", NEEDS_ORIGIN)?;
            FieldError::unless(self.tls.is_none(), "spec.tls", EXCLUDES_TLS)?;
            cache.bytes()?;
            cache.autoscale.as_ref().map(|it| it.limits()).transpose()?;
        }
        let problem = "selector and port go together: give both or neither";
        FieldError::unless(
            self.selector.is_some() == self.port.is_some(),
            "spec.port",
            problem,
        )?;
        let Some(selector) = &self.selector else {
            return Ok(());
        };
        let problem = "needs matchLabels or matchExpressions";
        FieldError::unless(*selector != Selector::default(), "spec.selector", problem)?;
        for (index, requirement) in selector.match_expressions.iter().enumerate() {
            let listing = matches!(requirement.operator, Operator::In | Operator::NotIn);
            FieldError::unless(
                listing != requirement.values.is_empty(),
                &format!("spec.selector.matchExpressions[{index}].values"),
                "In and NotIn need values, and the other operators take none",
            )?;
        }
        Ok(())
    }
}

fn query(query: &Query) -> Result<settings::Query> {
    match (&query.ignore, &query.keep) {
        (Some(names), None) => Ok(settings::Query::Ignore(names.clone())),
        (None, Some(names)) => Ok(settings::Query::Keep(names.clone())),
        _ => Err(FieldError::new(
            "spec.key.query",
            "needs exactly one of ignore and keep",
        )),
    }
}

fn group(group: &Group) -> Result<settings::Group> {
    let ways = [
        group.path_segments.map(settings::Group::PathSegments),
        group.regex.clone().map(settings::Group::Regex),
        group.header.clone().map(settings::Group::Header),
        group.host_label.then_some(settings::Group::HostLabel),
    ];
    let mut given = ways.into_iter().flatten();
    given
        .next()
        .filter(|_| given.next().is_none())
        .ok_or_else(|| {
            let problem = "needs exactly one of pathSegments, regex, header and hostLabel";
            FieldError::new("spec.key.group", problem)
        })
}

fn selection(selection: &Selection) -> Result<settings::Selection> {
    FieldError::unless(
        (selection.strategy == Strategy::MaxBitRate) == selection.target_bit_rate.is_some(),
        "spec.selection.targetBitRate",
        "is needed by the strategy MaxBitRate, and by no other",
    )?;
    let used = selection.strategy == Strategy::Fuzzy || selection.fuzzy.is_none();
    FieldError::unless(used, "spec.selection.fuzzy", "needs the strategy Fuzzy")?;
    let strategy = match (selection.strategy, &selection.lyapunov) {
        (Strategy::Lyapunov, Some(lyapunov)) => settings::Strategy::Lyapunov(lyapunov.settings()?),
        (Strategy::Lyapunov, None) | (_, Some(_)) => {
            let problem = "is needed, with a capacity, by the strategy Lyapunov, and by no other";
            return Err(FieldError::new("spec.selection.lyapunov", problem));
        }
        (Strategy::Fuzzy, None) => {
            settings::Strategy::Fuzzy(selection.fuzzy.clone().unwrap_or_default().settings()?)
        }
        (Strategy::GoWithTheWinner, None) => settings::Strategy::GoWithTheWinner,
        (Strategy::MaxBitRate, None) => settings::Strategy::MaxBitRate {
            bits_per_second: selection.target_bit_rate.unwrap_or_default(),
        },
    };
    Ok(settings::Selection {
        strategy,
        trials: selection.trials.into(),
        spread: selection.spread,
        window: selection.window,
    })
}

fn locality(locality: &Locality) -> Result<settings::Locality> {
    let field = "spec.locality.homeZone";
    let used = locality.mode == LocalityMode::Popular || locality.home_zone.is_none();
    FieldError::unless(used, field, "needs the mode Popular")?;
    check_zone(locality.home_zone.as_deref(), field)?;
    Ok(settings::Locality {
        mode: locality.mode.into(),
        home_zone: locality.home_zone.clone(),
        window: locality.window.parse("spec.locality.window")?,
    })
}

fn tuning(tuning: &Tuning) -> Result<settings::Tuning> {
    Ok(settings::Tuning {
        interval: tuning.interval.parse("spec.weights.tuning.interval")?,
        min_percent: tuning.min_percent,
        max_percent: tuning.max_percent,
    })
}

fn signal(signal: &Signal) -> Result<settings::Signal> {
    let refuse = |problem| Err(FieldError::new("spec.signal.header", problem));
    match (signal.source, &signal.header) {
        (SignalSource::Auto | SignalSource::Header, Some(name)) => {
            Ok(settings::Signal::Header(name.clone()))
        }
        (_, Some(_)) => refuse("contradicts source"),
        (SignalSource::Header, None) => refuse("is needed by the source Header"),
        (SignalSource::Auto, None) => Ok(settings::Signal::Auto),
        (SignalSource::CacheStatus, None) => Ok(settings::Signal::CacheStatus),
        (SignalSource::Varnish, None) => Ok(settings::Signal::Varnish),
        (SignalSource::Via, None) => Ok(settings::Signal::Via),
    }
}

/// A managed pool asks an https origin under the name in its certificate.
fn origin(origin: &Origin, is_managed: bool) -> Result<settings::Origin> {
    let field = "spec.origin.url";
    let (scheme, rest) = origin.url.split_once("://").unwrap_or_default();
    let authority = rest.strip_suffix('/').unwrap_or(rest);
    FieldError::unless(
        matches!(scheme, "http" | "https") && !authority.contains(['/', '?', '@']),
        field,
        "must be http://HOST[:PORT] or https://HOST[:PORT], with no path",
    )?;
    let https = scheme == "https";
    FieldError::unless(
        https || origin.tls.is_none(),
        "spec.origin.tls",
        "needs an https url",
    )?;
    let address = if authority.contains(':') && !authority.ends_with(']') {
        authority.parse()
    } else {
        format!("{authority}:{}", if https { 443 } else { 80 }).parse()
    };
    let verify = origin.tls.clone().unwrap_or_default();
    let own = authority.strip_suffix(":443").unwrap_or(authority);
    let host = verify.server_name.clone().unwrap_or_else(|| own.into());
    Ok(settings::Origin {
        host: Some(host).filter(|_| https && is_managed),
        address: address.map_err(|error| FieldError::new(field, error))?,
        tls: https.then(|| tls(&verify, "spec.origin.tls")).transpose()?,
    })
}

fn tls(tls: &Tls, path: &str) -> Result<settings::Tls> {
    use rustls_pki_types::{CertificateDer, ServerName, pem::PemObject};

    if let Some(name) = &tls.server_name {
        let valid = ServerName::try_from(name.as_str()).is_ok();
        FieldError::unless(valid, &format!("{path}.serverName"), "is not a DNS name")?;
    }
    if let Some(pem) = &tls.ca_pem {
        let read: std::result::Result<Vec<_>, _> =
            CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
        FieldError::unless(
            read.is_ok_and(|certificates| !certificates.is_empty()),
            &format!("{path}.caPem"),
            "must hold PEM certificates, not base64 of them",
        )?;
    }
    Ok(settings::Tls {
        server_name: tls.server_name.clone(),
        ca_pem: tls.ca_pem.clone(),
    })
}
