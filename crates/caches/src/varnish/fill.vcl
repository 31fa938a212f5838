# Peer fill for Hitlane, from `hitlane cache-config varnish`. It stands after your backends and
# before your subroutines, which run as they did for every request that has no hint.

import std;

backend hitlane_fill {
  .host = "@HOST@";
  .port = "@PORT@";
  .connect_timeout = 500ms;
  .first_byte_timeout = 3s;
  # This takes the place of your `probe default`. It finds the listener sick only after an hour without it.
  .probe = { .url = "/miss"; .interval = 1m; .window = 60; .threshold = 1; .initial = 60; }
}

sub vcl_deliver {
  if (obj.can_esi) {} # If this line fails: Hitlane needs Varnish 7.1 or later.
}

# Hitlane-Fill-Step says where a request stands:
#   hinted -> filling -> stored   a client's request, which may be filled
#   check -> checked -> raw       another member's request for a stored object
#   control                       a message for the fill listener
sub vcl_recv {
  if (req.esi_level > 0) {
    call hitlane_forget;
  } elsif (req.restarts == 0) {
    if (req.http.Hitlane-Fill-Step) {
      unset req.http.Hitlane-Fill-Step;
      return (synth(400));
    } elsif (req.http.Hitlane-Fill-Control) {
      set req.http.Hitlane-Fill-Step = "control";
      return (pass);
    } elsif (req.http.Hitlane-Fill-Token) {
      set req.http.Hitlane-Fill-Step = "check";
      if (req.http.Hitlane-Fill-Mode == "peek") {
        # Your vcl_recv has been run on this request by the member that asks.
        return (hash);
      }
    } elsif (req.http.Hitlane-Fill) {
      set req.http.Hitlane-Fill-Step = "hinted";
      set req.http.Hitlane-Fill-Url = req.http.Host + " " + req.url;
    }
  } elsif (req.http.Hitlane-Fill-Step == "checked") {
    set req.http.Hitlane-Fill-Step = "raw";
    if (req.http.Hitlane-Fill-Mode == "drop") {
      # This member no longer owns the URL, and will not see the write that is on its way.
      return (purge);
    } elsif (req.http.Hitlane-Fill-Mode != "through") {
      # A peek never waits for a fetch, and never starts one.
      set req.hash_ignore_busy = true;
      if (!req.http.Hitlane-Fill-Grace) {
        set req.grace = 0s;
      }
    }
    return (hash);
  } elsif (req.http.Hitlane-Fill-Step != "raw") {
    # The restart is yours, and may be for another object.
    call hitlane_forget;
  }
}

sub hitlane_forget {
  unset req.http.Hitlane-Fill;
  unset req.http.Hitlane-Fill-Step;
}

sub hitlane_refuse {
  set req.http.Hitlane-Fill-Step = "refused";
  return (synth(204));
}

# The listener's word on a token is cached like any object.
sub vcl_hash {
  if (req.http.Hitlane-Fill-Step == "check") {
    hash_data("Hitlane-Fill-Token");
    hash_data(req.http.Hitlane-Fill-Token);
    return (lookup);
  }
}

sub vcl_hit {
  if (req.http.Hitlane-Fill-Step == "check") {
    return (deliver);
  }
}

sub vcl_miss {
  if (req.http.Hitlane-Fill-Step == "check") {
    return (fetch);
  } elsif (req.http.Hitlane-Fill-Step == "raw" && req.http.Hitlane-Fill-Mode != "through") {
    call hitlane_refuse;
  } elsif (req.http.Hitlane-Fill-Step == "hinted") {
    if (req.is_hitmiss || req.hash_always_miss) {
      call hitlane_forget;
    } else {
      set req.http.Hitlane-Fill-Step = "filling";
    }
  }
}

sub vcl_pass {
  if (req.http.Hitlane-Fill-Step == "control") {
    return (fetch);
  } elsif (req.http.Hitlane-Fill-Step ~ "^(check|raw)$") {
    call hitlane_refuse;
  }
  call hitlane_forget;
}

sub vcl_purge {
  if (req.http.Hitlane-Fill-Step == "raw") {
    call hitlane_refuse;
  }
}

sub vcl_pipe {
  if (req.http.Hitlane-Fill-Step == "check") {
    call hitlane_refuse;
  }
  unset bereq.http.Hitlane-Fill;
  unset bereq.http.Hitlane-Fill-Step;
  unset bereq.http.Hitlane-Fill-Url;
}

sub vcl_backend_fetch {
  if (bereq.http.Hitlane-Fill-Step ~ "^(check|control)$") {
    set bereq.backend = hitlane_fill;
    set bereq.url = "/" + bereq.http.Hitlane-Fill-Step;
    return (fetch);
  } elsif (bereq.http.Hitlane-Fill-Step == "raw" && bereq.http.Hitlane-Fill-Mode == "peek") {
    # The object is in grace, and its new owner will refresh it.
    return (abandon);
  }
  # A copy in grace is refreshed from its owner, and an owner's from the origin.
  if (bereq.http.Hitlane-Fill-Step == "filling" ||
      (bereq.http.Hitlane-Fill-Step == "hinted" && bereq.is_bgfetch && bereq.http.Hitlane-Fill ~ "^through ")) {
    set bereq.backend = hitlane_fill;
    set bereq.http.Hitlane-Fill-Cache = "varnish " + bereq.hash;
    if (bereq.retries == 0) {
      set bereq.http.Hitlane-Fill-Target = bereq.url;
      set bereq.url = "/peek";
    } else {
      set bereq.url = "/through";
      set bereq.first_byte_timeout = 60s;
    }
    return (fetch);
  }
  unset bereq.http.Hitlane-Fill;
  unset bereq.http.Hitlane-Fill-Step;
  unset bereq.http.Hitlane-Fill-Url;
  unset bereq.http.Hitlane-Fill-Token;
  unset bereq.http.Hitlane-Fill-Mode;
}

# A filled object has been through your vcl_backend_response on the member that it comes from.
sub vcl_backend_response {
  if (!bereq.http.Hitlane-Fill-Step) {
    # It comes from the origin.
  } elsif (bereq.http.Hitlane-Fill-Step == "control") {
    return (deliver);
  } elsif (bereq.http.Hitlane-Fill-Step == "check") {
    if (beresp.status != 200) {
      return (abandon);
    }
    set beresp.ttl = 10s;
    set beresp.grace = 0s;
    return (deliver);
  } elsif (bereq.is_bgfetch && beresp.status >= 500) {
    return (abandon);
  } elsif (beresp.http.Hitlane-Fill-Raw ~ "uncacheable=true") {
    set beresp.do_esi = beresp.http.Hitlane-Fill-Raw ~ "esi=true";
    unset beresp.http.Hitlane-Fill-Raw;
    set beresp.uncacheable = true;
    set beresp.ttl = 120s;
    return (deliver);
  } elsif (beresp.http.Hitlane-Fill-Raw) {
    set beresp.ttl = std.duration(regsub(beresp.http.Hitlane-Fill-Raw, ".*ttl=(\S+).*", "\1"), 0s);
    set beresp.grace = std.duration(regsub(beresp.http.Hitlane-Fill-Raw, ".*grace=(\S+).*", "\1"), 0s);
    set beresp.keep = std.duration(regsub(beresp.http.Hitlane-Fill-Raw, ".*keep=(\S+).*", "\1"), 0s);
    set beresp.do_esi = beresp.http.Hitlane-Fill-Raw ~ "esi=true";
    unset beresp.http.Hitlane-Fill-Raw;
    return (deliver);
  } elsif (beresp.http.Hitlane-Fill == "through" && bereq.retries == 0) {
    return (retry);
  } elsif (bereq.is_bgfetch) {
    # This replaces the stale object, so that the next request goes to the origin.
    set beresp.uncacheable = true;
    set beresp.ttl = 10s;
    return (deliver);
  } else {
    return (abandon);
  }
}

sub vcl_backend_error {
  if (bereq.http.Hitlane-Fill-Step) {
    return (abandon);
  }
}

sub vcl_deliver {
  if (req.http.Hitlane-Fill-Step == "control") {
    return (deliver);
  } elsif (req.http.Hitlane-Fill-Step == "check") {
    set req.http.Hitlane-Fill-Step = "checked";
    return (restart);
  } elsif (req.http.Hitlane-Fill-Step == "raw") {
    # The object as it is stored: with its ESI tags, its compression and its headers for bans.
    set resp.http.Hitlane-Fill-Raw = "varnish " + obj.hits + " " + obj.ttl + " " + obj.grace + " " +
      obj.keep + " " + obj.can_esi + " " + obj.uncacheable + " " + resp.is_streaming + " " + req.hash;
    set resp.filters = "";
    return (deliver);
  } elsif (!resp.http.Hitlane-Fill) {
    # It came from the origin.
  } elsif (req.http.Hitlane-Fill-Step == "filling") {
    if (resp.http.Hitlane-Fill == "filled") {
      # Another visitor fetched it, so your vcl_deliver must see a hit. The sidecar asks again.
      set req.http.Hitlane-Fill-Step = "stored";
      return (synth(421));
    }
  } elsif (resp.is_streaming) {
    set resp.http.Hitlane-Fill = "filling";
  } else {
    unset resp.http.Hitlane-Fill;
  }
}

sub vcl_synth {
  if (req.http.Hitlane-Fill-Step == "filling" && resp.status == 503) {
    # The sidecar asks again with no hint. A restart would be one that your VCL does not expect.
    set resp.status = 421;
    set resp.http.Hitlane-Fill = "declined";
    return (deliver);
  } elsif (req.http.Hitlane-Fill-Step == "stored") {
    set resp.http.Hitlane-Fill = "stored";
    return (deliver);
  } elsif (req.http.Hitlane-Fill-Step ~ "^(check|raw|refused|control)$") {
    set resp.status = 204;
    set resp.http.Hitlane-Fill-Raw = "miss";
    return (deliver);
  }
}
