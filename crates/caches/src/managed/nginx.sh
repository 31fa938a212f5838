# shellcheck shell=sh disable=SC2154
# nginx starts with its first configuration. A large node would give it too many workers.
start() {
  workers=$(nproc)
  globals="daemon off; pid $work/pid; error_log $work/errors emerg; worker_processes $((workers < 4 ? workers : 4));"
}

check() { nginx -t -q -e stderr -g "$globals" -c "$folder/$1/nginx.conf"; }

children() { grep -ls "^PPid:[[:space:]]*$pid\$" /proc/[0-9]*/status; }

# A configuration that passes the test can still fail to replace the last, as with another key in a zone.
reload() {
  before=$(children)
  : >"$work/errors"
  kill -HUP "$pid"
  until children | grep -qvxF "$before"; do
    kill -0 "$pid" || exit 1
    if [ -s "$work/errors" ]; then
      cp "$work/errors" "$folder/.log"
      ln -sfn "$folder/$active" "$work/live"
      return 1
    fi
    sleep 0.1
  done
}

use() {
  ln -sfn "$folder/$1" "$work/live"
  shift
  if [ -n "$pid" ]; then
    reload
    return
  fi
  rm -f "$work/pid"
  nginx -e stderr -g "$globals" -c "$work/live/nginx.conf" "$@" &
  pid=$!
  # Until then a signal would end it.
  until [ -s "$work/pid" ]; do
    kill -0 "$pid" || exit 1
    sleep 0.1
  done
}

stop() { [ -z "$pid" ] || kill -QUIT "$pid"; }
