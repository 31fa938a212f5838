//! Where values fall along an axis, and which of them get a label.

pub(super) struct Axis {
    low: f64,
    high: f64,
    log: bool,
}

impl Axis {
    /// The axis from the least to the greatest of `values`.
    pub fn spanning(values: impl Iterator<Item = f64>, log: bool) -> Self {
        let (low, high) = values
            .map(|value| if log { value.log10() } else { value })
            .filter(|value| value.is_finite())
            .fold((f64::MAX, f64::MIN), |(low, high), v| {
                (low.min(v), high.max(v))
            });
        let low = if low > high { 0.0 } else { low };
        let high = if high > low {
            high
        } else {
            low + low.abs().max(1.0)
        };
        Self { low, high, log }
    }

    /// Widens a linear axis so that it starts and ends on a tick.
    pub fn rounded(self) -> Self {
        let step = self.step();
        Self {
            low: (self.low / step).floor() * step,
            high: (self.high / step).ceil() * step,
            ..self
        }
    }

    /// How far along `value` is: 0 at the start, 1 at the end.
    pub fn place(&self, value: f64) -> f64 {
        let value = if self.log { value.log10() } else { value };
        (value - self.low) / (self.high - self.low)
    }

    pub fn ticks(&self) -> impl Iterator<Item = f64> {
        let step = if self.log {
            self.step().ceil()
        } else {
            self.step()
        };
        let first = (self.low / step - 1e-9).ceil();
        (0..12)
            .map(move |index| (first + f64::from(index)) * step)
            .take_while(move |tick| *tick <= self.high + step * 1e-9)
            .map(|tick| if self.log { 10f64.powf(tick) } else { tick })
    }

    /// 1, 2 or 5 times a power of ten, for at most eight steps.
    fn step(&self) -> f64 {
        let least = (self.high - self.low) / 8.0;
        let power = 10f64.powf(least.log10().floor());
        let factor = [1.0, 2.0, 5.0]
            .into_iter()
            .find(|factor| factor * power >= least);
        factor.unwrap_or(10.0) * power
    }
}

/// `value` with at most `decimals` decimals, and thousands and millions shortened.
pub(super) fn label(value: f64, decimals: usize) -> String {
    let (value, suffix) = match value.abs() {
        1e6.. => (value / 1e6, "M"),
        1e4.. => (value / 1e3, "k"),
        _ => (value, ""),
    };
    let digits = format!("{value:.decimals$}");
    format!(
        "{}{suffix}",
        digits.trim_end_matches('0').trim_end_matches('.')
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(axis: &Axis) -> Vec<String> {
        axis.ticks().map(|tick| label(tick, 4)).collect()
    }

    #[test]
    fn ticks_are_round_numbers() {
        let linear = Axis::spanning([0.0, 0.93].into_iter(), false).rounded();
        assert_eq!(labels(&linear), ["0", "0.2", "0.4", "0.6", "0.8", "1"]);
        let log = Axis::spanning([100.0, 1e6].into_iter(), true);
        assert_eq!(labels(&log), ["100", "1000", "10k", "100k", "1M"]);
    }
}
