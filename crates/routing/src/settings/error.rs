//! Why settings cannot be used.

use std::fmt::Debug;

use regex::{Regex, RegexBuilder};

/// A setting that is out of bounds.
#[derive(Debug, thiserror::Error, PartialEq, Eq)]
#[error("{field}: {problem}")]
pub struct SettingsError {
    /// The setting's path, such as `selection.spread`.
    pub field: &'static str,
    /// What is wrong with it.
    pub problem: String,
}

pub(crate) fn compile(pattern: &str) -> Result<Regex, SettingsError> {
    const MAX_COMPILED_BYTES: usize = 256 << 10;
    let regex = RegexBuilder::new(pattern)
        .size_limit(MAX_COMPILED_BYTES)
        .dfa_size_limit(MAX_COMPILED_BYTES)
        .build();
    regex.map_err(|error| SettingsError {
        field: "key.group.regex",
        problem: error.to_string(),
    })
}
