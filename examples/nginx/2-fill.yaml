# What `hitlane cache-config nginx --key '$host$request_uri'` prints, unchanged.
apiVersion: v1
kind: ConfigMap
metadata:
  name: nginx-fill
data:
  hitlane-http.conf: |
    # Peer fill for Hitlane, from `hitlane cache-config nginx`. This part goes in `http`.

    upstream hitlane_fill {
      server 127.0.0.1:15077 max_fails=0;
      server 127.0.0.1:15078 backup max_fails=0;
      keepalive 32;
    }

    # Stands in for a fill listener that is not running, so that no 502 is given or stored.
    server {
      listen 127.0.0.1:15078 reuseport;
      access_log off;
      add_header X-Accel-Redirect @hitlane_declined always;
      return 421;
    }

    # A hint is for the client's own request, and not for a subrequest or an error page.
    # A map that your locations read has no regular expression, as a match would replace their captures.
    map "" $hitlane_entries {
      default "";
    }
    map $http_hitlane_fill $hitlane_hinted {
      ""      "";
      default fill;
    }
    map $http_hitlane_fill_token $hitlane_wanted {
      ""      $hitlane_hinted;
      default raw;
    }
    map "$hitlane_entries $request_method" $hitlane_step {
      volatile;
      "x GET"  $hitlane_wanted;
      "x HEAD" $hitlane_wanted;
    }
    # The step as the location found it, before a subrequest such as auth_request's could change it.
    map "" $hitlane_mode {
      default "";
    }
    map $hitlane_mode $hitlane_hint {
      volatile;
      fill $http_hitlane_fill;
    }
    map $hitlane_mode $hitlane_cache {
      volatile;
      fill "nginx $upstream_cache_status";
    }
    map $hitlane_mode $hitlane_url {
      volatile;
      fill "$http_host $request_uri";
    }

    # Your proxy_cache_key, from --key. With none, this cache does not fill.
    map $hitlane_mode $hitlane_key {
      volatile;
      fill "$request_id $host$request_uri $request_id";
    }
    map "" $hitlane_has_key {
      default "- yes -";
    }
    # The key of another member's miss. It is not made again here, where your auth_request does not run.
    map $http_hitlane_fill_key $hitlane_asked_key {
      "~^\S+ (.*) \S+$" $1;
    }

    # With a variable in it, proxy_pass sends exactly the path that it names.
    map "" $hitlane_nothing {
      default "";
    }

  hitlane-server.conf: |
    # Peer fill for Hitlane, from `hitlane cache-config nginx`. This part goes in `server`.
    # proxy_cache must be set there or in `http`.
    # With proxy_ignore_headers Cache-Control or Expires, print this with --valid and --ignores-headers.

    set $hitlane_entries "${hitlane_entries}x";

    if ($http_hitlane_fill_control) {
      rewrite ^ /.hitlane/control last;
    }

    # Messages for the fill listener, which checks that they are sealed.
    location = /.hitlane/control {
      internal;
      allow all;
      auth_basic off;
      auth_request off;
      access_log off;
      proxy_cache off;
      proxy_intercept_errors off;
      proxy_http_version 1.1;
      proxy_set_header Connection "";
      proxy_set_header Hitlane-Fill-Key $hitlane_has_key;
      proxy_pass http://hitlane_fill/control$hitlane_nothing;
    }

    location = /.hitlane/check {
      internal;
      proxy_cache off;
      proxy_http_version 1.1;
      proxy_set_header Connection "";
      proxy_pass http://hitlane_fill/check$hitlane_nothing;
    }

    # Another member's request for an object as it is stored. It never waits, and never reaches the origin.
    location @hitlane_raw {
      satisfy all;
      auth_request /.hitlane/check;
      ssi off;
      gzip off;
      charset off;
      expires off;
      proxy_redirect off;
      proxy_cookie_domain off;
      proxy_cookie_path off;
      proxy_cache_key $hitlane_asked_key;
      proxy_cache_lock off;
      proxy_cache_use_stale off;
      proxy_cache_background_update off;
      proxy_no_cache 1;
      proxy_intercept_errors off;
      proxy_pass_header Date;
      proxy_pass_header X-Accel-Expires;
      proxy_hide_header Hitlane-Fill-Raw;
      add_header Hitlane-Fill-Raw "nginx $upstream_cache_status 0 keyed" always;
      proxy_http_version 1.1;
      proxy_set_header Connection "";
      proxy_pass http://hitlane_fill/miss$hitlane_nothing;
    }

    # Nobody holds the object yet. Its owner fetches it for this client, and the next miss here finds it.
    location @hitlane_relay {
      ssi off;
      expires off;
      proxy_redirect off;
      proxy_cookie_domain off;
      proxy_cookie_path off;
      add_header Hitlane-Fill-Relay 1;
      proxy_cache off;
      proxy_read_timeout 1h;
      proxy_intercept_errors off;
      proxy_http_version 1.1;
      proxy_set_header Connection "";
      proxy_set_header Hitlane-Fill-Key $hitlane_has_key;
      proxy_set_header Hitlane-Fill-Cache "nginx RELAY";
      proxy_set_header Hitlane-Fill-Url "$http_host $request_uri";
      proxy_pass http://hitlane_fill/relay$hitlane_nothing;
    }

    # The sidecar asks again with no hint, which takes your own way to the origin.
    location @hitlane_declined {
      access_log off;
      add_header Hitlane-Fill declined always;
      return 421 "";
    }

  hitlane-location.conf: |
    # Peer fill for Hitlane, from `hitlane cache-config nginx`. This part goes in each `location` that caches under --key:
    # after any `set`, and before any `rewrite ... break` or any `if` that holds more than set, return or rewrite.
    # The location then inherits no proxy_set_header, so repeat yours in it.

    set $hitlane_mode $hitlane_step;
    proxy_set_header Hitlane-Fill-Key $hitlane_key;
    proxy_set_header Hitlane-Fill $hitlane_hint;
    proxy_set_header Hitlane-Fill-Cache $hitlane_cache;
    proxy_set_header Hitlane-Fill-Url $hitlane_url;
    proxy_set_header Hitlane-Fill-Token "";

    if ($hitlane_mode = raw) {
      error_page 418 = @hitlane_raw;
      return 418;
    }
    if ($hitlane_mode = fill) {
      proxy_pass http://hitlane_fill/peek$hitlane_nothing;
    }

