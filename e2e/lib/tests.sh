# shellcheck shell=bash disable=SC2154
# Runs the test programs. Their tests are marked `ignore`, to keep them out of `cargo test`.

# Tests whose names begin with `slow_` or `timed_` run only if the filter has that too. This prints
# the arguments that skip them.
skips() {
  local kind
  for kind in slow_ timed_; do
    [[ $* == *$kind* ]] || printf '%s\n' --skip "::$kind"
  done
}

# cluster_tests RUNNER [ARGUMENT...]: tests with `exclusive` in their name disturb the operator or
# the API server, so they run one at a time, after the others have run side by side.
cluster_tests() {
  local runner=$1 program names skipped status=0
  shift
  mapfile -t skipped < <(skips "$@")
  program=$(test_program cluster) || return
  cd "$root/e2e" || return
  say "running the cluster tests"
  "$runner" "$program" --ignored --test-threads "${HITLANE_E2E_JOBS:-5}" --show-output \
    --skip exclusive "${skipped[@]}" "$@" || status=1
  mapfile -t names < <("$program" --ignored --list "${skipped[@]}" "$@" | sed -n '/exclusive/s/: test$//p')
  if [ ${#names[@]} != 0 ]; then
    say "running the exclusive cluster tests"
    "$runner" "$program" --ignored --test-threads 1 --show-output --exact "${names[@]}" || status=1
  fi
  say "the cluster tests have ended"
  return "$status"
}

test_own_cluster() {
  require_cluster
  if [[ $* == *slow_* ]]; then
    load_previous_image
    install_faulty_kubelet
  fi
  cluster_tests in_cluster "$@"
}

# Tests with `own_node` in their name need this harness's node: its API server or its IPv6.
test_named_cluster() {
  local tool
  for tool in kubectl helm promtool jq; do
    command -v "$tool" >/dev/null || die "--context needs $tool on the path"
  done
  kubectl --context "$1" get --raw /readyz >/dev/null || die "cannot reach the context '$1'"
  # The tests reinstall and stop the operator, which must be nobody else's.
  if kubectl --context "$1" get contentpools --all-namespaces --no-headers 2>/dev/null |
    grep -v '^e2e-' >&2; then
    die "Hitlane is in use on '$1', by the pools above"
  fi
  build_binaries
  unset HITLANE_E2E_STATE
  export HITLANE_E2E_CONTEXT=$1 HITLANE_E2E_BIN=$bin PATH=$bin:$PATH
  cluster_tests env --skip own_node "${@:2}"
}

# Some of these programs listen on every interface, so they get a network with only loopback, and
# a PID namespace that ends whatever they leave running.
test_parts() {
  local program skipped jobs=5
  mapfile -t skipped < <(skips "$@")
  [[ $* != *timed_* ]] || jobs=1
  program=$(test_program parts) || return
  cd "$root/e2e" || return
  say "running the tests of real parts"
  PATH=$bin:$envoy/bin:$PATH HITLANE_E2E_BIN=$bin HITLANE_E2E_WAGTAIL=$wagtail \
    HITLANE_E2E_HUB_CLIENT=$hub_client HITLANE_E2E_CACHE_TESTS=$cache_tests/node_modules/http-cache-tests \
    "${parts_runner:-env}" unshare --net --pid --fork --kill-child --mount-proc \
    bash -c 'ip link set lo up && "$@"; exit' - \
    "$program" --ignored --test-threads "$jobs" --show-output "${skipped[@]}" "$@"
}

# The exclusive tests mostly wait, so the tests of parts run beside them. The causes of failures are
# printed again at the end, where a log that is cut short still has them.
test_all() {
  local logs parts status=0
  logs=$(mktemp -d)
  test_own_cluster --skip exclusive 2>&1 | tee "$logs/cluster" || status=1
  test_parts "" >"$logs/parts" 2>&1 &
  parts=$!
  test_own_cluster exclusive 2>&1 | tee -a "$logs/cluster" || status=1
  wait "$parts" || status=1
  cat "$logs/parts"
  sed -n '/^failures:$/,/^test result/p' "$logs"/* | grep -E -A5 '^(---- |Error: |thread .* panicked)' | cut -c1-1000 || true
  rm -r "$logs"
  return "$status"
}
