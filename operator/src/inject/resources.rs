//! The sidecar's `resources`: the chart's, in the shape of the pod's own.
//!
//! Kubernetes judges a pod by all its containers. One with other kinds of values than the rest changes
//! the pod's QoS class, stops its HPA, or has it refused by a quota or a LimitRange.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{Container, LimitRangeItem, PodSpec, ResourceRequirements};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use serde::Deserialize;

use crate::quantity;

/// The resources that QoS and quotas go by, with the request and the limit for a chart that has none.
/// That much CPU carries some thousands of requests a second.
const JUDGED: [(&str, &str, &str); 2] = [("cpu", "10m", "250m"), ("memory", "32Mi", "256Mi")];

type Values = BTreeMap<String, Quantity>;

/// The annotation. A null removes a value.
#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Overrides {
    requests: Option<BTreeMap<String, Option<Quantity>>>,
    limits: Option<BTreeMap<String, Option<Quantity>>>,
}

impl Overrides {
    pub fn parse(json: &str) -> Result<Self, String> {
        let fields: serde_json::Map<_, _> =
            serde_json::from_str(json).map_err(|it| it.to_string())?;
        if let Some(key) = fields
            .keys()
            .find(|it| *it != "requests" && *it != "limits")
        {
            return Err(format!(
                "unknown field {key:?}, expected requests or limits"
            ));
        }
        let overrides =
            Self::deserialize(serde_json::Value::from(fields)).map_err(|it| it.to_string())?;
        let mut values = overrides.requests.iter().chain(&overrides.limits).flatten();
        let wrong = values.find(|(_, it)| {
            it.as_ref()
                .is_some_and(|it| quantity::parse(&it.0).is_none())
        });
        match wrong {
            Some((name, _)) => Err(format!("{name} is not a quantity such as 100m or 64Mi")),
            None => Ok(overrides),
        }
    }
}

/// A pod's class, by its containers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Qos {
    Guaranteed,
    Burstable,
    BestEffort,
}

fn value(quantity: &Quantity) -> f64 {
    quantity::parse(&quantity.0).unwrap_or_default()
}

/// A request and a limit. Kubernetes takes a zero for none, and a limit alone for both.
fn pair<'a>(resources: Option<&'a ResourceRequirements>, name: &str) -> [Option<&'a Quantity>; 2] {
    let get = |values: &'a Option<Values>| values.as_ref()?.get(name);
    let limit = resources.and_then(|it| get(&it.limits));
    let request = resources.and_then(|it| get(&it.requests)).or(limit);
    [request, limit].map(|it| it.filter(|it| value(it) > 0.0))
}

impl Qos {
    pub fn of<'a>(all: impl Iterator<Item = Option<&'a ResourceRequirements>>) -> Self {
        let pairs: Vec<_> = all
            .flat_map(|it| JUDGED.map(|(name, ..)| pair(it, name)))
            .collect();
        let is_fixed = |[request, limit]: &[Option<&Quantity>; 2]| {
            limit.is_some() && request.map(value) == limit.map(value)
        };
        if pairs.iter().flatten().all(Option::is_none) {
            Self::BestEffort
        } else if pairs.iter().all(is_fixed) {
            Self::Guaranteed
        } else {
            Self::Burstable
        }
    }
}

pub fn containers(spec: &PodSpec) -> impl Iterator<Item = &Container> {
    (spec.containers.iter()).chain(spec.init_containers.iter().flatten())
}

/// `spec` has no sidecar. `ranges` are its namespace's limits for containers.
pub fn fit(
    spec: &PodSpec,
    defaults: &ResourceRequirements,
    overrides: Option<&Overrides>,
    ranges: &[LimitRangeItem],
) -> ResourceRequirements {
    let own = || containers(spec).map(|it| it.resources.as_ref());
    let qos = Qos::of(own());
    let none = Overrides::default();
    let overrides = match overrides {
        Some(Overrides {
            requests: None,
            limits: None,
        }) => return ResourceRequirements::default(),
        None if qos == Qos::BestEffort => return ResourceRequirements::default(),
        overrides => overrides.unwrap_or(&none),
    };
    let mut parts = [&defaults.requests, &defaults.limits].map(|it| it.clone().unwrap_or_default());
    let given = [&overrides.requests, &overrides.limits];
    for (name, usual_request, usual_limit) in JUDGED {
        let [mut request, mut limit] = parts.each_mut().map(|part| part.remove(name));
        let pairs: Vec<_> = own().map(|it| pair(it, name)).collect();
        let are_limited = pairs.iter().all(|it| it[1].is_some());
        let bounds = Bounds::of(ranges, name);
        // The sidecar shares what is set for the whole pod. A value of its own could pass that.
        let [shared_request, shared_limit] = pair(spec.resources.as_ref(), name);
        if shared_request.or(shared_limit).is_some() {
            // A limit that the pod leaves open is summed from its containers', if every one names
            // any. And a LimitRange would give its defaults to a container that names none.
            let must_name = (shared_limit.is_none() && are_limited) || !ranges.is_empty();
            let is_given = given.into_iter().flatten().any(|it| it.contains_key(name));
            if must_name && !is_given {
                let usual = [usual_request, usual_limit].map(|it| Quantity(it.into()));
                let least = least(usual, shared_limit, &bounds);
                for (part, value) in parts.iter_mut().zip(least) {
                    part.extend(value.map(|value| (name.to_owned(), value)));
                }
            }
            continue;
        }
        // Such sums give the class too. Adding the same to both keeps them equal, or unequal.
        let is_summed = JUDGED
            .iter()
            .any(|it| pair(spec.resources.as_ref(), it.0)[0].is_some());
        let qos = if is_summed && are_limited {
            Qos::Guaranteed
        } else {
            qos
        };
        if pairs.iter().all(|it| it[0].is_some()) {
            request.get_or_insert(Quantity(usual_request.into()));
        }
        if limit.is_none() && are_limited {
            let usual = Quantity(usual_limit.into());
            let largest = pairs.iter().filter_map(|it| it[1].cloned()).reduce(larger);
            limit = largest
                .filter(|_| name == "cpu")
                .into_iter()
                .chain([usual])
                .reduce(smaller);
        }
        let overrides = given.map(|it| it.as_ref().and_then(|it| it.get(name).cloned()?));
        let fitted = reconcile([request, limit], overrides, qos, &bounds);
        for (part, value) in parts.iter_mut().zip(fitted) {
            part.extend(value.map(|value| (name.to_owned(), value)));
        }
    }
    for (part, overrides) in parts.iter_mut().zip(given) {
        for (name, value) in overrides.iter().flatten() {
            part.remove(name);
            part.extend(value.clone().map(|value| (name.clone(), value)));
        }
    }
    let [requests, limits] = parts.map(|part| Some(part).filter(|it| !it.is_empty()));
    ResourceRequirements {
        requests,
        limits,
        claims: None,
    }
}

/// The request and the limit that take least from what the whole pod has. A zero adds nothing and
/// limits nothing, but a minimum or a ratio forbids it.
fn least(
    [request, limit]: [Quantity; 2],
    most: Option<&Quantity>,
    bounds: &Bounds,
) -> [Option<Quantity>; 2] {
    if bounds.min.is_none() && bounds.ratio.is_none() {
        return [(); 2].map(|()| Some(Quantity("0".into())));
    }
    let limit = most.into_iter().cloned().fold(limit, smaller);
    let request = Some(bounds.clamp(request));
    reconcile([None, Some(limit)], [request, None], Qos::Burstable, bounds)
}

fn larger(a: Quantity, b: Quantity) -> Quantity {
    if value(&b) > value(&a) { b } else { a }
}

fn smaller(a: Quantity, b: Quantity) -> Quantity {
    if value(&b) < value(&a) { b } else { a }
}

/// What a namespace's LimitRanges allow of one resource.
struct Bounds {
    min: Option<Quantity>,
    max: Option<Quantity>,
    ratio: Option<f64>,
    /// The units in a core or a byte, and their suffix.
    unit: (f64, &'static str),
}

impl Bounds {
    fn of(ranges: &[LimitRangeItem], name: &str) -> Self {
        let all = |part: fn(&LimitRangeItem) -> &Option<Values>| {
            (ranges.iter()).filter_map(move |range| part(range).as_ref()?.get(name).cloned())
        };
        let ratio = all(|it| &it.max_limit_request_ratio).reduce(smaller);
        Self {
            min: all(|it| &it.min).reduce(larger),
            max: all(|it| &it.max).reduce(smaller),
            ratio: ratio.map(|ratio| value(&ratio).max(1.0)),
            unit: if name == "cpu" {
                (1000.0, "m")
            } else {
                (1.0, "")
            },
        }
    }

    fn clamp(&self, quantity: Quantity) -> Quantity {
        let raised = self.min.iter().cloned().fold(quantity, larger);
        self.max.iter().cloned().fold(raised, smaller)
    }

    fn quantity(&self, units: f64) -> Quantity {
        Quantity(format!("{units:.0}{}", self.unit.1))
    }
}

/// A request and a limit that fit each other, the class and the bounds. An override stands.
fn reconcile(
    usual: [Option<Quantity>; 2],
    overrides: [Option<Quantity>; 2],
    qos: Qos,
    bounds: &Bounds,
) -> [Option<Quantity>; 2] {
    let [request, limit] = usual.map(|it| it.map(|it| bounds.clamp(it)));
    let [given_request, given_limit] = overrides;
    if qos == Qos::Guaranteed {
        let both = given_limit.or(given_request).or(limit);
        return [both.clone(), both];
    }
    let scale = bounds.unit.0;
    let ratio = bounds.ratio;
    if let Some(request) = given_request {
        let most = ratio.map(|ratio| bounds.quantity((value(&request) * scale * ratio).floor()));
        let limit =
            limit.map(|limit| larger(most.into_iter().fold(limit, smaller), request.clone()));
        return [Some(request), limit];
    }
    let Some(limit) = given_limit.or(limit) else {
        return [request, None];
    };
    let least = ratio.map(|ratio| bounds.quantity((value(&limit) * scale / ratio).ceil()));
    let request = request.into_iter().chain(least).reduce(larger);
    [request.map(|it| smaller(it, limit.clone())), Some(limit)]
}
