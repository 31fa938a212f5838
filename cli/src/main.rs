//! The `hitlane` command.

fn main() {}
