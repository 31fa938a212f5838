# shellcheck shell=bash disable=SC2154
# Installs the programs with cargo install --git, from the checkout's last commit.

test_cargo_install() {
  local work=$root/target/e2e/installed
  say "installing with cargo, from Git"
  cargo install --quiet --debug --force --locked --git "file://$root" \
    --rev "$(git -C "$root" rev-parse HEAD)" --root "$work" --target-dir "$work/target" hitlane
  [ "$("$work/bin/hitlane" --version)" = "hitlane $version" ] || die "hitlane has another version"
  "$work/bin/kubectl-hitlane" status --help >/dev/null
  say "hitlane and kubectl-hitlane are installed, and run"
}
