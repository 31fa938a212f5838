# shellcheck shell=bash disable=SC2154
# Runs tests of real parts on other versions than the machine's own.

debian13_packages=aria2,ca-certificates,curl,iproute2,libnginx-mod-http-cache-purge,mount,nftables,nginx-light,openssl
debian13_packages+=,procps,python3,varnish,varnish-modules,wrk
debian13=$cache/debian13-$(digest <<<"$debian13_packages")
oldest_envoy=$cache/envoy-1.37.0

build_debian13() {
  say "installing Debian 13's Varnish and nginx, once"
  unshare --mount mmdebstrap --quiet --mode=root --variant=essential --include="$debian13_packages" trixie "$1"
}

# in_debian13 COMMAND...: runs it there, with this machine's checkout and tools at the same paths.
in_debian13() {
  # shellcheck disable=SC2016
  unshare --mount bash -ec '
    mount --bind "$1" "$1"
    for shared in /dev /proc /tmp "$2" "$3" "$4"; do
      mount --mkdir --rbind "$shared" "$1$shared"
    done
    exec chroot "$1" env --chdir="$PWD" "${@:5}"' - \
    "$debian13" "$root" "$cache" "$(dirname "$(test_program parts)")" "$@"
}

test_versions() {
  local status=0
  cached "$debian13" build_debian13
  cached "$oldest_envoy" fetch_envoy "${oldest_envoy##*-}"
  [ $# != 0 ] || set -- fill:: managed:: stripes::
  in_debian13 sh -c 'varnishd -V; nginx -v' 2>&1 | grep -E '^(varnishd|nginx)' >&2
  parts_runner=in_debian13 test_parts "$@" || status=1
  envoy=$oldest_envoy test_parts hashing:: picker:: || status=1
  return "$status"
}
