# shellcheck shell=bash disable=SC2154
# Compiles what is tested, and the tests. Every call names the whole workspace, so that cargo
# picks the same features as `cargo test --workspace` and reuses its work.

# Runs cargo, and prints the path of each executable of the given kind that it made.
cargo_executables() {
  (cd "$root" && cargo "${@:2}" --workspace --message-format json-render-diagnostics) |
    jq -r --arg kind "$1" 'select(.executable and .target.kind == [$kind]) | .executable'
}

build_binaries() {
  local built path targets=(--bins) profile=${HITLANE_E2E_PROFILE:-release}
  say "building Hitlane ($profile)"
  # Only with a test among the targets does cargo count the features that tests ask for.
  [ "$profile" != dev ] || targets+=(--test cluster)
  [ -z "${HITLANE_E2E_BENCH:-}" ] || targets+=(--bench "$HITLANE_E2E_BENCH")
  built=$(cargo_executables bin build "${targets[@]}" --profile "$profile")
  mkdir -p "$bin"
  while read -r path; do
    install --strip -t "$bin" "$path"
  done <<<"$built"
}

# Prints the path of the test program in e2e/tests/NAME.
test_program() { cargo_executables test test --no-run --test "$1"; }

build_tests() {
  say "building the tests"
  cargo_executables test test --no-run --test cluster --test parts >/dev/null
}
