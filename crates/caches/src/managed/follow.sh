# shellcheck shell=sh disable=SC2154
# Loads each version that the agent names in `wanted`, and says in `active` which one runs. What a
# compiler says of one that fails goes into that version's `refused`.
folder=$1 work=$2/run pid='' active=''
shift 2
trap 'stop; wait; exit 0' TERM QUIT INT
rm -rf "$work"
mkdir -p "$work"
start "$@"
wanted=$(cat "$folder/active" 2>/dev/null)
while [ -z "$pid" ] || kill -0 "$pid"; do
  if [ -n "$wanted" ] && [ "$wanted" != "$active" ] && [ ! -f "$folder/$wanted/refused" ]; then
    if check "$wanted" >"$folder/.log" 2>&1 && use "$wanted" "$@"; then
      active=$wanted
      echo "$active" >"$folder/.active" && mv "$folder/.active" "$folder/active"
    else
      cat "$folder/.log" >&2
      mv "$folder/.log" "$folder/$wanted/refused"
    fi
  fi
  sleep 0.5 &
  wait $!
  [ ! -f "$folder/wanted" ] || read -r wanted <"$folder/wanted"
done
exit 1
