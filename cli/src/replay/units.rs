//! The values of `hitlane replay`'s flags.

use hitlane_sim::replay::MAX_SERVERS;

/// A `--scale`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Change {
    pub servers: usize,
    pub at: Position,
}

/// A place in the log.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Position {
    Requests(u64),
    Fraction(f64),
}

pub(super) fn servers(text: &str) -> Result<usize, String> {
    let servers = text
        .trim()
        .parse()
        .ok()
        .filter(|servers| (1..=MAX_SERVERS).contains(servers));
    servers.ok_or_else(|| format!("expected a number of caches from 1 to {MAX_SERVERS}"))
}

pub(super) fn count(text: &str) -> Result<u64, String> {
    quantity(text).ok_or_else(|| "expected a number above zero, such as 5000 or 2M".into())
}

/// A `--cache-size`.
#[derive(Clone)]
pub(super) struct Bytes {
    pub bytes: u64,
    /// How it was read, if Varnish and nginx would read it otherwise.
    pub note: Option<String>,
}

pub(super) fn size(text: &str) -> Result<Bytes, String> {
    let bytes = bytes(text)?;
    let short = text.trim().trim_end_matches(['B', 'b']);
    let note = short.ends_with(['k', 'm', 'g', 't']).then(|| {
        let read = indicatif::HumanCount(bytes);
        let binary = short.to_uppercase();
        format!(
            "--cache-size {text} is read as {read} bytes. To Varnish and nginx it means {binary}i"
        )
    });
    Ok(Bytes { bytes, note })
}

pub(super) fn rate(text: &str) -> Result<u64, String> {
    let rate = quantity(text).filter(|&rate| rate <= 100_000);
    rate.ok_or_else(|| "expected requests a second from 1 to 100k".into())
}

fn bytes(text: &str) -> Result<u64, String> {
    quantity(text.trim_end_matches(['B', 'b']))
        .ok_or_else(|| "expected a size above zero, such as 512Mi or 2G".into())
}

pub(super) fn change(text: &str) -> Result<Change, String> {
    let expected =
        || "expected CACHES@REQUESTS or CACHES@PERCENT%, such as 12@100000 or 12@50%".to_owned();
    let (to, at) = text.split_once('@').ok_or_else(expected)?;
    let at = match at.strip_suffix('%') {
        Some(percent) => percent
            .parse::<f64>()
            .ok()
            .filter(|&p| p > 0.0 && p < 100.0)
            .map(|p| Position::Fraction(p / 100.0)),
        None => quantity(at).map(Position::Requests),
    };
    Ok(Change {
        servers: servers(to)?,
        at: at.ok_or_else(expected)?,
    })
}

/// As in Kubernetes, `M` is a million and `Mi` is 2^20. Unlike there, `m` is `M`, as in Varnish and nginx.
fn quantity(text: &str) -> Option<u64> {
    let text = text.trim().to_ascii_lowercase();
    let (number, suffix) = text.split_at(
        text.find(|c: char| c.is_ascii_alphabetic())
            .unwrap_or(text.len()),
    );
    let (prefix, base) = match suffix.strip_suffix('i') {
        Some(prefix) if !prefix.is_empty() => (prefix, 1024_f64),
        _ => (suffix, 1000_f64),
    };
    let power = ["", "k", "m", "g", "t"]
        .iter()
        .position(|known| *known == prefix)?;
    let value = number.trim().parse::<f64>().ok()? * base.powi(power as i32);
    (1.0..1e18).contains(&value).then_some(value.round() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_decimal_or_binary() {
        let sizes =
            ["512Mi", "512 MiB", "1.5Gi", "2G", "2gb", "1000"].map(|text| bytes(text).unwrap());
        assert_eq!(
            sizes,
            [
                512 << 20,
                512 << 20,
                3 << 29,
                2_000_000_000,
                2_000_000_000,
                1000
            ]
        );
        for text in ["", "0", "-1Mi", "Mi", "5i", "5X", "nan", "1,5G"] {
            assert!(bytes(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_change_has_a_size_and_a_place() {
        assert_eq!(
            change("12@50%"),
            Ok(Change {
                servers: 12,
                at: Position::Fraction(0.5)
            })
        );
        assert_eq!(
            change("3@100k"),
            Ok(Change {
                servers: 3,
                at: Position::Requests(100_000)
            })
        );
        for text in ["12", "0@5", "12@100%", "12@0.5", "12@"] {
            assert!(change(text).is_err(), "{text}");
        }
    }
}
