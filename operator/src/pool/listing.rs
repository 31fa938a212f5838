//! Lists of names in messages.

/// `a, b, c, d, e and 7 more`: a message must stay short in a pool of any size.
pub fn listing<T: AsRef<str>>(names: impl IntoIterator<Item = T>, separator: &str) -> String {
    let mut names = names.into_iter();
    let first: Vec<_> = names
        .by_ref()
        .take(5)
        .map(|name| name.as_ref().to_owned())
        .collect();
    match names.count() {
        0 => first.join(separator),
        more => format!("{} and {more} more", first.join(separator)),
    }
}
