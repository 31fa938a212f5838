//! `kubectl hitlane`: the `hitlane` command under the name that kubectl looks for.

fn main() -> std::process::ExitCode {
    hitlane::main("kubectl hitlane")
}
