//! The times that logs have.

use jiff::{Timestamp, civil::DateTime, fmt::strtime, tz::Offset};

/// Reads a line's time. Most lines have the time of the one before, which is not read again.
#[derive(Default)]
pub(super) struct Times {
    text: String,
    millis: Option<u64>,
}

impl Times {
    /// In milliseconds since 1970. `date` is for a log that has that in a field of its own.
    pub fn read(&mut self, date: &str, time: &str) -> Option<u64> {
        let date = date.trim();
        let time = time.trim();
        let date = if time.len() <= "10:00:00.000".len() {
            date
        } else {
            ""
        };
        if self.text.strip_prefix(date).map(str::trim_start) != Some(time) {
            self.text = format!("{date} {time}").trim().to_owned();
            self.millis = parse(&self.text);
        }
        self.millis
    }
}

/// A time with no zone is taken for UTC: only differences matter.
fn parse(text: &str) -> Option<u64> {
    if let Ok(number) = text.parse::<f64>() {
        // Seconds, milliseconds, microseconds or nanoseconds, whichever gives a year before 5000.
        let per_second = [1.0, 1e3, 1e6, 1e9]
            .into_iter()
            .find(|unit| number / unit < 1e11)?;
        return (number >= 0.0).then_some((number / per_second * 1000.0) as u64);
    }
    let in_utc = |time: DateTime| Offset::UTC.to_timestamp(time);
    let time = if text.as_bytes().get(2) == Some(&b'/') {
        (strtime::parse("%d/%b/%Y:%H:%M:%S%.f %z", text).and_then(|it| it.to_timestamp()))
            .or_else(|_| DateTime::strptime("%d/%b/%Y:%H:%M:%S%.f", text).and_then(in_utc))
    } else {
        (text.parse::<Timestamp>()).or_else(|_| text.parse().and_then(in_utc))
    };
    time.ok()?.as_millisecond().try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_moment_in_every_spelling() {
        for (date, time) in [
            ("", "22/Dec/2026:11:00:00 +0100"),
            ("", "22/Dec/2026:10:00:00.000"),
            ("", "2026-12-22T10:00:00.000000Z"),
            ("", "2026-12-22T05:00:00-05:00"),
            ("", "2026-12-22 10:00:00"),
            ("2026-12-22", "10:00:00"),
            ("", "1797933600.000"),
            ("", "1797933600000"),
            ("", "1797933600000000000"),
        ] {
            assert_eq!(
                Times::default().read(date, time),
                Some(1_797_933_600_000),
                "{time}"
            );
        }
        for time in ["", "t", "-5", "NaN", "99/Dec/2026:10:00:00"] {
            assert_eq!(Times::default().read("", time), None, "{time}");
        }
    }
}
