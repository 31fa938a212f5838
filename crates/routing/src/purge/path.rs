//! Whether a path has a prefix, however it is spelt.

/// nginx decodes once. A proxy behind a gateway may decode again.
const DECODINGS: usize = 3;

/// Whether some cache could take the path of `target` to start with one of `prefixes`. Caches differ in
/// whether they decode, merge slashes and resolve dot segments, so every reading counts.
pub(crate) fn has_prefix(target: &str, prefixes: &[String]) -> bool {
    let matches = |path: &[u8]| prefixes.iter().any(|it| path.starts_with(it.as_bytes()));
    let path = target.split('?').next().unwrap_or_default().as_bytes();
    let is_plain = !path.contains(&b'%') && !path.windows(2).any(|it| matches!(it, b"//" | b"/."));
    if is_plain {
        return matches(path);
    }
    let mut path = path.to_vec();
    (0..=DECODINGS).any(|_| {
        let is_match = [true, false].map(|merges| passes(&path, merges, &matches));
        path = percent_encoding::percent_decode(&path).collect();
        is_match.contains(&true)
    })
}

/// Whether the path matches at any point while its dot segments are resolved.
fn passes(path: &[u8], merges_slashes: bool, matches: &impl Fn(&[u8]) -> bool) -> bool {
    let mut resolved = b"/".to_vec();
    let mut segments = path.split(|&byte| byte == b'/').skip(1).peekable();
    while let Some(segment) = segments.next() {
        match segment {
            b"." => {}
            b"" if merges_slashes => {}
            b".." => {
                let parent = memchr::memrchr(b'/', &resolved[..resolved.len() - 1]);
                resolved.truncate(parent.unwrap_or(0) + 1);
            }
            name => {
                resolved.extend_from_slice(name);
                resolved.extend(segments.peek().map(|_| b'/'));
            }
        }
        if matches(&resolved) {
            return true;
        }
    }
    false
}
