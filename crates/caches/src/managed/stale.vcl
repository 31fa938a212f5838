
# Past the grace in its Hitlane-Grace, an object is served only if the origin fails. Hitlane-Stale says where a
# request for one stands: held (the origin is asked) -> served.
sub vcl_recv {
  if (req.restarts == 0) {
    unset req.http.Hitlane-Stale;
  } elsif (req.http.Hitlane-Stale-Restarts == "" + req.restarts) {
    unset req.http.Hitlane-Stale-Restarts;
    if (req.http.Hitlane-Fill-Step != "through") {
      call hitlane_forget;
    }
    # Your vcl_recv has had it already.
    return (hash);
  }
  unset req.http.Hitlane-Stale-Restarts;
}

sub hitlane_look_again {
  set req.http.Hitlane-Stale-Restarts = req.restarts + 1;
  if (req.http.Hitlane-Fill-Restarts == "" + req.restarts) {
    set req.http.Hitlane-Fill-Restarts = req.restarts + 1;
  }
  return (restart);
}

sub vcl_hit {
  if (obj.http.Hitlane-Grace && !req.http.Hitlane-Stale &&
      obj.ttl + std.duration(obj.http.Hitlane-Grace + "s", 0s) < 0s) {
    if (req.http.Hitlane-Fill-Step == "peek") {
      return (synth(204));
    }
    set req.http.Hitlane-Stale = "held";
    set req.grace = 0s;
    call hitlane_look_again;
  }
}

sub vcl_backend_response {
  if (beresp.status >= 500 && bereq.http.Hitlane-Stale) {
    return (abandon);
  }
  unset beresp.http.Hitlane-Grace;
}

sub vcl_backend_error {
  if (bereq.http.Hitlane-Stale) {
    return (abandon);
  }
}

sub vcl_synth {
  if (resp.status == 503 && req.http.Hitlane-Stale == "held") {
    set req.http.Hitlane-Stale = "served";
    set req.grace = 10y;
    call hitlane_look_again;
  }
}

sub vcl_deliver {
  unset resp.http.Hitlane-Grace;
}
