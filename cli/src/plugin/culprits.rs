//! What costs a pool hits, with the fix and the gain.

use hitlane_crds::ContentPool;
use hitlane_crds::sizing::Culprit;

use super::findings::Finding;

/// Lifetimes are named if they send this share of requests to the origin.
const MUCH: f64 = 0.1;

/// A pool is named if the recommended size would add this much to its hit ratio.
const WORTH_GROWING: f64 = 0.05;

fn points(share: f64) -> String {
    format!("{:.0} points of origin load", share * 100.0)
}

fn explain(Culprit { cause, names, .. }: &Culprit) -> Option<(&'static str, String, &'static str)> {
    let names = match names.is_empty() {
        true => String::new(),
        false => format!(" ({})", names.join(", ")),
    };
    Some(match &**cause {
        "Parameter" => (
            "SplitByParameter",
            format!("Query parameters{names} make many objects of one."),
            "If the origin neither checks them nor responds by them, remove them from the URL in vcl_recv, or leave them out of nginx's proxy_cache_key. Also list them in spec.key.query.ignore, so that one member gets them all.",
        ),
        "Host" => (
            "SplitByHost",
            "The same objects are fetched under several host names.".into(),
            "If those are one site, redirect to one name, or set Host to one in the caches and set spec.key.ignoreHost. kubectl hitlane top shows the names.",
        ),
        "Vary" => (
            "WideVary",
            format!("Vary{names} makes many objects of one."),
            "If no response depends on that header, have the origin leave it out of Vary. Or reduce the request's header to a few values in the caches.",
        ),
        "Cookie" => (
            "CookiesForcePass",
            format!("Requests' cookies{names} keep responses from being cached."),
            "If no rule passes those URLs anyway, remove the cookies that the origin does not read in vcl_recv, or narrow nginx's proxy_cache_bypass and proxy_no_cache to your session's cookie.",
        ),
        "SetCookie" => (
            "SetCookieForcesPass",
            format!(
                "Set-Cookie{names} keeps responses from being cached that are the same for everyone."
            ),
            "If visitors do not need it there, have the origin set no cookie on those URLs, which kubectl hitlane top lists.",
        ),
        _ => return None,
    })
}

pub(super) fn of_pool(pool: &ContentPool) -> Vec<Finding> {
    let Some(status) = &pool.status else {
        return Vec::new();
    };
    let mut findings = Vec::new();
    let mut warn = |reason, problem: String, fix: String| {
        findings.push(Finding::error(pool, reason, problem, fix).only_a_warning());
    };
    for culprit in &status.culprits {
        if let Some((reason, problem, fix)) = explain(culprit) {
            warn(
                reason,
                problem,
                format!("{fix} That saves about {} or more.", points(culprit.gain)),
            );
        }
    }
    if let Some(misses) = status.misses.filter(|it| it.expired >= MUCH) {
        warn(
            "ShortLifetimes",
            "Many objects have expired or been purged by the time that they are asked for again."
                .into(),
            format!(
                "Raise their lifetimes and purge on a change, or serve them stale while they are refreshed. kubectl hitlane top lists them. That saves up to {}.",
                points(misses.expired)
            ),
        );
    }
    let growth = || {
        let sizing = status
            .sizing
            .as_ref()
            .filter(|_| status.desired_replicas.is_none())?;
        let at = |size| {
            sizing
                .curve
                .iter()
                .find(|it| it.servers == size)
                .map(|it| it.hit_ratio)
        };
        let size = sizing.recommended_servers?;
        Some((size, at(size)? - at(status.servers)?)).filter(|it| it.1 >= WORTH_GROWING)
    };
    if let Some((size, gain)) = growth() {
        warn(
            "TooSmall",
            "It evicts many objects that are asked for again.".into(),
            format!(
                "Scale it to {size} members, or make them larger. That adds about {:.0} points of hit ratio.",
                gain * 100.0
            ),
        );
    }
    findings
}
