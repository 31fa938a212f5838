//! Follows the advice: up soon, and down slowly.

use super::estimate::Estimate;
use crate::Millis;

/// For how long more members must have been wanted.
const GROW_AFTER: Millis = 30_000;

/// A pool shrinks only to a size that would run at this part of its greatest request rate.
const HEADROOM: f64 = 0.8;

/// What the user allows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limits {
    /// The fewest members.
    pub min: u32,
    /// The most.
    pub max: u32,
    /// The requests a second that one member is to get at most.
    pub max_request_rate: Option<f64>,
    /// For how long fewer members must have been enough, before each step down.
    pub shrink_after: Millis,
}

/// Why the size changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Motive {
    /// It was outside the limits.
    Limits,
    /// The curve.
    Curve,
    /// The request rate.
    RequestRate,
}

/// A change of size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    /// The new size.
    pub to: u32,
    /// Why.
    pub motive: Motive,
}

/// All that it keeps is how long a step has been wanted, so a new leader only waits again.
#[derive(Debug, Default)]
pub struct Autoscaler {
    /// From which size, the smallest step that has been wanted, and since when.
    wanted: Option<(u32, Step, Millis)>,
}

impl Autoscaler {
    /// The step to take from the `size` that is in force. It gives the same again until that has changed.
    pub fn step(
        &mut self,
        size: u32,
        estimate: &Estimate,
        limits: &Limits,
        now: Millis,
    ) -> Option<Step> {
        let allowed = |it: u32| it.min(limits.max).max(limits.min);
        if allowed(size) != size {
            let (to, motive) = (allowed(size), Motive::Limits);
            return Some(Step { to, motive });
        }
        let last = self.wanted.take();
        let mut step = wanted(size, estimate, limits)?;
        step.to = allowed(step.to.clamp(size - size.div_ceil(10), 2 * size.max(1)));
        let is_growth = step.to > size;
        let mut since = now;
        if let Some((_, earlier, start)) =
            last.filter(|it| it.0 == size && (it.1.to > size) == is_growth)
        {
            since = start;
            if earlier.to.abs_diff(size) < step.to.abs_diff(size) {
                step = earlier;
            }
        }
        self.wanted = (step.to != size).then_some((size, step, since));
        let wait = if is_growth {
            GROW_AFTER
        } else {
            limits.shrink_after
        };
        (step.to != size && now.saturating_sub(since) >= wait).then_some(step)
    }
}

fn wanted(size: u32, estimate: &Estimate, limits: &Limits) -> Option<Step> {
    let by_rate = |part: f64| match limits.max_request_rate {
        Some(each) => Some((estimate.request_rate? / (part * each)).ceil() as u32),
        None => Some(0),
    };
    // While members come or go, the advice is for another pool.
    let by_curve = |advice: Option<u32>| advice.filter(|_| estimate.servers == size);
    let (curve, rate) = (by_curve(estimate.recommended), by_rate(1.0));
    let motive = if rate > curve {
        Motive::RequestRate
    } else {
        Motive::Curve
    };
    if let Some(to) = curve.max(rate).filter(|&it| it > size) {
        return Some(Step { to, motive });
    }
    let to = by_curve(estimate.ample)?.max(by_rate(HEADROOM)?);
    (to < size).then_some(Step { to, motive })
}
