//! How many Varnishes a tier has, and their settings.

/// The pool's size before and after the scale-out. The restart takes as many pods again.
pub const SMALL: usize = 4;
pub const LARGE: usize = 6;

pub const MEMBER_MIB: usize = 20;

/// Over eighty Varnishes share the machine. A large object may have to evict many small ones.
pub const FLAGS: &str =
    "-p thread_pools=1 -p thread_pool_min=40 -p vsl_space=1m -p nuke_limit=100000";
