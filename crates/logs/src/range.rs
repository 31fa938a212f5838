//! Which bytes a 206 carried.

/// A part of an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Range {
    /// Its first byte.
    pub first: u64,
    /// The object's length, if the log has it.
    pub total: Option<u64>,
}

fn number(text: &str) -> Option<(u64, &str)> {
    let (digits, rest) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    Some((digits.parse().ok()?, rest))
}

impl Range {
    /// From a `Range` or a `Content-Range` anywhere in a line. The second has more to say.
    pub(super) fn find(line: &str) -> Option<Self> {
        let ranges = line.match_indices("bytes").filter_map(|(at, word)| {
            let (first, rest) = number(line[at + word.len()..].strip_prefix(['=', ' '])?)?;
            let rest = number(rest.strip_prefix('-')?).map_or("", |it| it.1);
            let total = rest.strip_prefix('/').and_then(number).map(|it| it.0);
            Some(Self { first, total })
        });
        ranges.max_by_key(|it| it.total)
    }
}
