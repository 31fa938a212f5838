# shellcheck shell=sh disable=SC2154
# nginx starts with its first configuration. A large node would give it too many workers.
start() {
  workers=$(nproc)
  globals="daemon off; pid $work/pid; worker_processes $((workers < 4 ? workers : 4));"
}

check() { nginx -t -q -e stderr -g "$globals" -c "$folder/$1/nginx.conf"; }

use() {
  ln -sfn "$folder/$1" "$work/live"
  shift
  if [ -n "$pid" ]; then
    kill -HUP "$pid"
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
