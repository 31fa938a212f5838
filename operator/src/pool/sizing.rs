//! Sizing's part of a round: what it is given, the status that it comes to, and the autoscaler's steps.

use hitlane_control::Controller;
use hitlane_crds::sizing::{Culprit, Misses, Point, Sizing};
use hitlane_crds::{ContentPoolSpec, ContentPoolStatus};
use hitlane_routing::Millis;
use hitlane_routing::sizing::{Estimate, Given, MIN_GAIN, Motive, State, Step};

use super::conditions;
use crate::events::Notice;

/// `level` is the sample's, in the stored table.
pub(super) fn given(spec: &ContentPoolSpec, old: &ContentPoolStatus, level: u8) -> Given {
    let cache = spec.cache.as_ref();
    Given {
        min_gain: (cache.and_then(|it| it.autoscale.as_ref())).map_or(MIN_GAIN, |it| it.min_gain),
        member_size: cache.and_then(|it| it.bytes().ok()),
        member_bytes: old.sizing.as_ref().and_then(|it| it.member_bytes),
        level,
    }
}

/// The size that `spec.cache.autoscale` comes to. It starts from the `pods` that there are.
pub(super) fn autoscale(
    spec: &ContentPoolSpec,
    old: &ContentPoolStatus,
    pods: u32,
    controller: &Controller,
    notices: &mut Vec<Notice>,
    now: Millis,
) -> Option<u32> {
    let cache = spec.cache.as_ref()?;
    let limits = cache.autoscale.as_ref()?.limits().ok()?;
    let first = if pods > 0 { pods } else { cache.replicas };
    let size = old.desired_replicas.unwrap_or(first);
    let Some((step, estimate)) = controller.autoscale(size, &limits, now) else {
        return Some(size);
    };
    notices.push(Notice::normal("Autoscaled", explain(size, step, &estimate)));
    Some(step.to)
}

fn explain(from: u32, Step { to, motive }: Step, estimate: &Estimate) -> String {
    let at = |size| (estimate.curve.iter().find(|it| it.0 == size)).map(|it| it.1 * 100.0);
    let why = match (motive, at(from).zip(at(to))) {
        (Motive::Limits, _) => "that is within spec.cache.autoscale".into(),
        (Motive::RequestRate, _) => {
            let rate = estimate.request_rate.unwrap_or_default();
            format!(
                "the pool has {rate:.0} requests a second, and each is to get at most maxRequestRate"
            )
        }
        (Motive::Curve, Some((now, then))) => {
            format!("the predicted hit ratio goes from {now:.1}% to {then:.1}%")
        }
        (Motive::Curve, None) if to > from => "each new one saves more than minGain".into(),
        (Motive::Curve, None) => "each that goes saves less than half of minGain".into(),
    };
    format!("From {from} members to {to}: {why}.")
}

fn round(share: f64) -> f64 {
    (share * 1000.0).round() / 1000.0
}

/// What is not known now stays as it was, as after a change of leader.
pub(super) fn describe(estimate: &Estimate, old: &ContentPoolStatus, new: &mut ContentPoolStatus) {
    (new.misses, new.culprits) = (old.misses, old.culprits.clone());
    if let Some(misses) = estimate.misses {
        new.misses = Some(Misses {
            first: round(misses.first),
            evicted: round(misses.evicted),
            expired: round(misses.expired),
            uncacheable: round(misses.uncacheable),
        });
        let culprits = estimate.culprits.iter().map(|it| Culprit {
            cause: format!("{:?}", it.cause),
            names: it.names.clone(),
            gain: round(it.gain),
        });
        new.culprits = culprits.collect();
    }
    let has_curve = old.sizing.as_ref().is_some_and(|it| !it.curve.is_empty());
    if estimate.at == 0 || (estimate.curve.is_empty() && has_curve) {
        new.sizing = old.sizing.clone();
        return;
    }
    let point = |&(servers, hit_ratio): &(u32, f64)| Point {
        servers,
        hit_ratio: round(hit_ratio),
    };
    new.sizing = Some(Sizing {
        reason: format!("{:?}", estimate.state),
        message: message(estimate).into(),
        time: Some(conditions::time(estimate.at - estimate.at % 10_000)),
        curve: estimate.curve.iter().map(point).collect(),
        recommended_servers: estimate.recommended,
        ceiling: estimate.ceiling.map(round),
        member_bytes: estimate.member_bytes,
    });
}

fn message(estimate: &Estimate) -> &'static str {
    let reaches = |size| estimate.curve.last().is_some_and(|it| it.0 >= size);
    match estimate.state {
        State::Measuring => "There has not been enough traffic with a hit signal for a curve yet.",
        State::NotFull if estimate.curve.is_empty() => {
            "No eviction has shown yet, so the caches' size is not known. The ceiling is that of the traffic so far."
        }
        State::NotFull if estimate.member_bytes.is_none() => {
            "The pool evicts nothing that is asked for again, so more members would not help. Fewer are recommended only if they would surely hold as much."
        }
        State::NotFull => {
            "The pool evicts nothing that is asked for again, so more members would not help."
        }
        State::Full if reaches(2 * estimate.servers) => "The pool is full.",
        State::Full => {
            "The pool is full. Larger sizes will be known when enough traffic has passed to fill them."
        }
        State::Futile => {
            "More members have held no more. The caches drop idle objects by time, as with nginx's inactive."
        }
        State::Scan => {
            "Many new objects are read only once. The recommendation stands still until that ends."
        }
        State::Disputed => {
            "Only a part of the clients bear the curve out, so the recommendation stands still."
        }
    }
}

#[cfg(test)]
mod tests {
    use hitlane_control::Reach;
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn a_new_leader_keeps_the_curve_and_the_size_until_it_knows_better() {
        let sizing =
            json!({"reason": "Full", "curve": [{"servers": 5, "hitRatio": 0.5}], "memberBytes": 7});
        let old: ContentPoolStatus =
            from_value(json!({"sizing": sizing, "misses": {"first": 0.5}, "desiredReplicas": 5}))
                .unwrap();
        let mut estimate = Estimate {
            at: 20_000,
            servers: 5,
            ..Estimate::default()
        };
        let mut new = ContentPoolStatus::default();
        describe(&estimate, &old, &mut new);
        assert_eq!((&new.sizing, new.misses), (&old.sizing, old.misses));
        estimate.curve = vec![(5, 0.75)];
        describe(&estimate, &old, &mut new);
        assert_eq!(new.sizing.unwrap().curve[0].hit_ratio, 0.75);

        let controller = Controller::new("a/b".parse().unwrap(), Reach::Machine);
        let size = |max: u32, old: &ContentPoolStatus| {
            let spec = from_value(json!({"cache": {"autoscale": {"max": max}}})).unwrap();
            assert_eq!(
                given(&spec, old, 0).member_bytes,
                old.desired_replicas.and(Some(7))
            );
            let mut notices = Vec::new();
            (
                autoscale(&spec, old, 6, &controller, &mut notices, 0),
                notices.len(),
            )
        };
        assert_eq!([size(9, &old), size(4, &old)], [(Some(5), 0), (Some(4), 1)]);
        assert_eq!(size(9, &ContentPoolStatus::default()), (Some(6), 0));
    }
}
