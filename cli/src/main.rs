//! The `hitlane` command.

fn main() -> std::process::ExitCode {
    hitlane::main("hitlane")
}
