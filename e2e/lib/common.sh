# shellcheck shell=bash disable=SC2034
# Paths and helpers that the other scripts share. Expects $root, the checkout.

# A failure inside $(...) must stop the run too.
shopt -s inherit_errexit

say() { printf 'e2e: [%d:%02d] %s\n' $((SECONDS / 60)) $((SECONDS % 60)) "$*" >&2; }

die() {
  echo "e2e: $*" >&2
  exit 1
}

# A short hash of standard input.
digest() { sha256sum | cut -c1-16; }

# Slow things, shared by every checkout. Each is named after what it was made from.
cache=${XDG_CACHE_HOME:-$HOME/.cache}/hitlane
tools=$cache/tools-$(digest <"${root:?}/e2e/tools/go.sum")

# One cluster a checkout.
cluster_name=hitlane-e2e-$(digest <<<"$root")
state=$cache/$cluster_name

# The binaries under test.
bin=$root/target/e2e/bin
version=$(sed -n 's/^version = "\(.*\)"/\1/p' "$root/Cargo.toml")

# locked NAME COMMAND...: runs a command while no other checkout holds the lock of that name.
locked() {
  mkdir -p "$cache"
  (
    flock 9
    "${@:2}" 9>&-
  ) 9>"$cache/$1.lock"
}

# cached DIR COMMAND...: unless DIR exists, makes it by running `COMMAND... SCRATCH`.
# DIR appears whole or not at all, so a run that was killed leaves nothing to trip over.
cached() {
  [ -d "$1" ] || locked "$(basename "$1")" fill_cache "$@"
}

fill_cache() {
  [ ! -d "$1" ] || return 0
  rm -rf --one-file-system "$1.partial"
  mkdir "$1.partial"
  "${@:2}" "$1.partial"
  mv "$1.partial" "$1"
}

# await SECONDS COMMAND...: whether the command succeeded before the deadline.
await() {
  local deadline=$((SECONDS + $1))
  until "${@:2}" >/dev/null 2>&1; do
    [ "$SECONDS" -lt "$deadline" ] || return 1
    sleep 0.5
  done
}
