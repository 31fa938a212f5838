//! The ContentPool and CacheServer resources.
