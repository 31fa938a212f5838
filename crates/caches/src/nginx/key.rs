//! The user's `proxy_cache_key`, which nginx passes to its fill listener with each miss.

use std::str::FromStr;

/// These name the fill listener on a request that has a hint, and the origin on any other.
const OF_THE_UPSTREAM: [&str; 2] = ["proxy_host", "proxy_port"];

/// An expression that can stand between double quotes in nginx's configuration.
#[derive(Clone)]
pub struct Key(String);

impl FromStr for Key {
    type Err = String;

    /// Takes it as it stands in nginx.conf, with any quotes around it and the semicolon after it.
    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let text = text.strip_suffix(';').unwrap_or(text).trim_end();
        let within = |quote: char| text.strip_prefix(quote)?.strip_suffix(quote);
        let key = Self(within('"').or(within('\'')).unwrap_or(text).into());
        if !key.0.contains('$') {
            Err(
                "it has no variable: put it in single quotes, so that the shell leaves it alone"
                    .into(),
            )
        } else if key
            .0
            .contains(|it: char| it.is_control() || matches!(it, '"' | '\\'))
        {
            Err("a key for fill cannot hold a quote, a backslash or a line break".into())
        } else if let Some(name) = OF_THE_UPSTREAM.into_iter().find(|name| key.has(name)) {
            Err(format!(
                "${name} changes during a fill: set a proxy_cache_key without it, such as $scheme$host$request_uri"
            ))
        } else {
            Ok(key)
        }
    }
}

impl Key {
    fn has(&self, variable: &str) -> bool {
        self.0.split('$').skip(1).any(|rest| {
            let mut words = (rest.trim_start_matches('{'))
                .split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
            words
                .next()
                .is_some_and(|name| name.eq_ignore_ascii_case(variable))
        })
    }
}

/// Puts a key in the place of `@KEY@`, and a constant one in that of `@HAS_KEY@`. Both have the form
/// of routing's `NginxKey`, and both are empty if there is no key.
pub(super) fn insert(text: &str, key: Option<&Key>, has_stripes: bool) -> String {
    let line = key.map(|key| {
        // With stripes, the real key must end with this. Without it, a stripe would be a whole object.
        let lacks_stripe = has_stripes && !key.has("hitlane_stripe");
        let stripe = if lacks_stripe { "$hitlane_stripe" } else { "" };
        format!("$request_id {}{stripe} $request_id", key.0)
    });
    let text = text.replace("@HAS_KEY@", key.map_or("", |_| "- yes -"));
    text.replace("@KEY@", &line.unwrap_or_default())
}
