//! Files that are made from the code, and committed.

use std::path::Path;

/// The command that rewrites them all.
pub const REGENERATE: &str = "HITLANE_REGENERATE=1 cargo test --workspace";

/// Fails unless the file at this path in the checkout has this text.
pub fn assert_current(path: &str, generated: &str) {
    let file = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../..")
        .join(path);
    if std::env::var_os("HITLANE_REGENERATE").is_some() {
        std::fs::write(&file, generated).unwrap();
    }
    let committed = std::fs::read_to_string(&file).unwrap();
    assert!(
        committed == generated,
        "{path} is out of date: run `{REGENERATE}`"
    );
}
