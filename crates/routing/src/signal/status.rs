//! What a response says about its member's cache.

/// What an answer says about the member's cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CacheStatus {
    /// It held the body, be it fresh, stale or revalidated.
    Hit,
    /// It did not.
    Miss,
    /// It did not, and got the body from another member's store.
    Fill,
    /// It held a copy that was too old. That is a miss, but the routing was right.
    Expired,
    /// No cache would have held it.
    Uncacheable,
    /// The answer does not say.
    Unknown,
}

impl CacheStatus {
    /// Whether the body came from the origin, and could have come from a cache.
    #[inline]
    pub fn is_miss(self) -> bool {
        matches!(self, Self::Miss | Self::Expired)
    }

    /// Whether the body came from some member's store.
    #[inline]
    pub fn is_stored(self) -> bool {
        matches!(self, Self::Hit | Self::Fill)
    }

    /// The status in lower case, for labels and logs.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Hit => "hit",
            Self::Miss => "miss",
            Self::Fill => "fill",
            Self::Expired => "expired",
            Self::Uncacheable => "uncacheable",
            Self::Unknown => "unknown",
        }
    }
}
