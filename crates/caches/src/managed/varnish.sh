# shellcheck shell=sh disable=SC2154
# Varnish starts with no VCL, and listens once it has one.
admin() { varnishadm -n "$work" -t 60 "$@"; }

# Shops send long cookies and lists of tags. Fill and stale objects each take restarts. Many origins
# close a connection after 5 s, and a write that meets one then would fail.
start() {
  # By default Varnish cuts an object short if it must evict over 50 others for it.
  varnishd -F -f '' -n "$work" -j none -T 127.0.0.1:0 -p vsl_space=16m -p nuke_limit=1000000 \
    -p http_max_hdr=128 -p http_req_hdr_len=32k -p http_req_size=96k -p workspace_client=256k \
    -p http_resp_hdr_len=64k -p http_resp_size=128k -p workspace_backend=384k \
    -p max_restarts=8 -p backend_idle_timeout=4 "$@" &
  pid=$! loads=0 running=''
  until varnishadm -n "$work" -t 1 ping >/dev/null 2>&1; do
    kill -0 "$pid" || exit 1
    sleep 0.2
  done
  # Without this, a large response that is passed to a slow client fills Transient. Varnish 7.1 lacks it.
  admin param.set transit_buffer 1m >/dev/null 2>&1
}

check() {
  loads=$((loads + 1))
  admin vcl.load "v$loads" "$folder/$1/$(cat "$folder/$1/main")" &&
    admin vcl.use "v$loads" &&
    { [ -n "$running" ] || admin start; } && return
  admin vcl.discard "v$loads" >/dev/null 2>&1
  return 1
}

use() {
  [ -z "$running" ] || admin vcl.discard "$running" >/dev/null
  running=v$loads
}

stop() { kill -TERM "$pid"; }
