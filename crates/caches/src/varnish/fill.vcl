# Peer fill for Hitlane, from `hitlane cache-config varnish`. It stands after your backends and
# before your subroutines, which run as they did for every request that has no hint.
# It holds a secret, with which its agent gets objects as they are stored.

import std;

backend hitlane_agent {
  .host = "@HOST@";
  .port = "@PORT@";
  .connect_timeout = 500ms;
  .first_byte_timeout = 3s;
  # This takes the place of your `probe default`. It finds the agent sick only after an hour without it.
  .probe = { .url = "/probe"; .interval = 1m; .window = 60; .threshold = 1; .initial = 60; }
}

sub vcl_deliver {
  if (obj.can_esi) {} # If this line fails: Hitlane needs Varnish 7.1 or later.
}

# Hitlane-Fill-Step says where a request stands:
#   hinted -> filling -> stored   a client's, which may be filled
#   hello                         the agent learns the secret
#   take, check                   the agent has an object stored, or a test object
#   peek, through                 it wants one as it is stored. Only `through` may fetch that
#   drop -> purge, ban            it removes one
sub vcl_recv {
  if (req.esi_level > 0) {
    call hitlane_forget;
  } elsif (req.http.Keep-Alive == "hitlane.agent.@SECRET@") {
    if (req.http.Hitlane-Fill-Step == "ban") {
      if (std.ban(req.http.Hitlane-Fill-Ban)) {
        return (synth(204));
      }
      return (synth(500));
    } elsif (req.http.Hitlane-Fill-Step == "purge") {
      return (purge);
    }
    set req.hash_ignore_busy = req.http.Hitlane-Fill-Step != "through";
    if (req.http.Hitlane-Fill-Step ~ "^(peek|check)$") {
      # Your vcl_recv has been run on a peek by the member that asks.
      if (!req.http.Hitlane-Fill-Grace) {
        set req.grace = 0s;
      }
      return (hash);
    }
  } else {
    call hitlane_forget;
    if (req.http.Keep-Alive ~ "^hitlane\.(peek|through)\.") {
      set req.http.Hitlane-Fill-Step = "hinted";
      set req.http.Hitlane-Fill = req.http.Keep-Alive;
    } elsif (req.http.Keep-Alive ~ "^hitlane\.hello\.") {
      set req.http.Hitlane-Fill-Step = "hello";
      set req.http.Hitlane-Fill = req.http.Keep-Alive;
      return (pass);
    } elsif (req.http.Keep-Alive ~ "^hitlane\.agent\.") {
      # The agent has yet to learn this secret.
      set req.http.Hitlane-Fill-Step = "unknown";
      return (synth(403));
    }
  }
}

sub hitlane_forget {
  unset req.http.Hitlane-Fill;
  unset req.http.Hitlane-Fill-Step;
  unset req.http.Hitlane-Fill-Restarts;
}

# Ends a request of the agent's that is not to reach the origin. One that goes through may look
# something up first, as it did on the member that asks.
sub hitlane_stop {
  if (req.http.Hitlane-Fill-Step ~ "^(take|check|peek|drop)$" ||
      (req.http.Hitlane-Fill-Step == "through" && req.http.Hitlane-Fill-Restarts == "" + req.restarts)) {
    return (synth(204));
  }
}

sub vcl_hash {
  if (req.http.Hitlane-Fill-Step == "check") {
    hash_data("Hitlane-Fill-Check " + req.url);
    return (lookup);
  }
}

sub vcl_hit {
  if (req.http.Hitlane-Fill-Step == "drop") {
    set req.http.Hitlane-Fill-Step = "purge";
    return (restart);
  } elsif (req.http.Hitlane-Fill-Step ~ "^(take|check)$") {
    # This starts no refresh of an object in grace.
    set req.http.Hitlane-Fill-Said = "held " + obj.http.Hitlane-Fill-Stored + " " + obj.ttl + " " + (obj.ttl + obj.grace + obj.keep);
    return (synth(204));
  }
}

sub vcl_miss {
  if (req.http.Hitlane-Fill-Step == "drop") {
    set req.http.Hitlane-Fill-Step = "purge";
    return (restart);
  } elsif (req.http.Hitlane-Fill-Step == "hinted") {
    if (req.is_hitmiss || req.hash_always_miss) {
      call hitlane_forget;
    } else {
      set req.http.Hitlane-Fill-Step = "filling";
      set req.http.Hitlane-Fill-Restarts = req.restarts;
    }
  } elsif (req.http.Hitlane-Fill-Step ~ "^(take|check)$" && !req.is_hitmiss && !req.hash_always_miss) {
    return (fetch);
  } elsif (req.http.Hitlane-Fill-Step != "through") {
    call hitlane_stop;
  }
}

sub vcl_pass {
  if (req.http.Hitlane-Fill-Step == "hello") {
    return (fetch);
  }
  call hitlane_stop;
  if (req.http.Hitlane-Fill-Step != "through") {
    call hitlane_forget;
  }
}

sub vcl_purge {
  if (req.http.Hitlane-Fill-Step == "purge") {
    set req.http.Hitlane-Fill-Said = "purged " + req.hash;
    return (synth(204));
  }
}

sub vcl_pipe {
  if (req.http.Hitlane-Fill-Step && req.http.Hitlane-Fill-Step != "hinted") {
    return (synth(204));
  } elsif (bereq.http.Keep-Alive ~ "^hitlane\.") {
    unset bereq.http.Keep-Alive;
    unset bereq.http.Hitlane-Fill;
    unset bereq.http.Hitlane-Fill-Step;
  }
}

sub vcl_backend_fetch {
  if (bereq.http.Hitlane-Fill-Step == "peek") {
    # The object is in grace, and its new owner will refresh it.
    return (abandon);
  }
  # A copy in grace is refreshed from its owner, and an owner's from the origin.
  if (bereq.http.Hitlane-Fill-Step ~ "^(filling|hello|take|check)$" ||
      (bereq.http.Hitlane-Fill-Step == "hinted" && bereq.is_bgfetch && bereq.http.Hitlane-Fill ~ "^hitlane\.through\.")) {
    set bereq.backend = hitlane_agent;
    set bereq.http.Hitlane-Fill-Secret = "@SECRET@";
    set bereq.http.Hitlane-Fill-Hash = bereq.hash;
    if (bereq.retries == 0) {
      set bereq.http.Hitlane-Fill-Target = bereq.url;
      set bereq.url = "/varnish";
    } else {
      set bereq.url = "/varnish/through";
      set bereq.first_byte_timeout = 60s;
    }
    return (fetch);
  }
  unset bereq.http.Hitlane-Fill;
  unset bereq.http.Hitlane-Fill-Step;
  unset bereq.http.Hitlane-Fill-Restarts;
}

# A filled object has been through your vcl_backend_response on the member that it comes from.
sub vcl_backend_response {
  if (!bereq.http.Hitlane-Fill-Secret || !bereq.http.Hitlane-Fill-Step) {
    # It comes from the origin. The time orders its versions across the pool.
    set beresp.http.Hitlane-Fill-Stored = "" + bereq.hash + " " + std.real(time=bereq.time) + " -";
  } elsif (bereq.http.Hitlane-Fill-Step == "hello") {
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
  if (!req.http.Hitlane-Fill-Step) {
    # It is a client's request with no hint.
  } elsif (req.http.Hitlane-Fill-Step == "hello") {
    return (deliver);
  } elsif (req.http.Keep-Alive != "hitlane.agent.@SECRET@") {
    if (req.http.Hitlane-Fill-Step == "filling" && resp.http.Hitlane-Fill == "filled") {
      # Another visitor fetched it, so your vcl_deliver must see a hit. The sidecar asks again.
      set req.http.Hitlane-Fill-Step = "stored";
      return (synth(421));
    }
  } elsif (req.http.Hitlane-Fill-Step ~ "^(take|check)$") {
    set req.http.Hitlane-Fill-Said = "stored " + resp.http.Hitlane-Fill-Stored + " " + obj.ttl + " " + (obj.ttl + obj.grace + obj.keep);
    return (synth(204));
  } elsif (req.http.Hitlane-Fill-Restarts == "" + req.restarts) {
    # The object as it is stored: with its ESI tags, its compression and its headers for bans.
    set resp.http.Hitlane-Fill-Raw = "varnish " + obj.hits + " " + obj.ttl + " " + obj.grace + " " +
      obj.keep + " " + obj.can_esi + " " + obj.uncacheable + " " + resp.is_streaming + " " + req.hash;
    unset req.http.Range;
    set resp.filters = "";
    return (deliver);
  }
  # A sidecar tells the agent of an object that is new, or is being refreshed.
  if ((obj.hits < 3 || obj.ttl <= 0s) && !obj.uncacheable && resp.http.Hitlane-Fill-Stored && req.http.CDN-Loop ~ "hitlane-") {
    set resp.http.Hitlane-Fill-Stored += " " + obj.ttl + " " + (obj.ttl + obj.grace + obj.keep);
  } else {
    unset resp.http.Hitlane-Fill-Stored;
  }
  if (!resp.http.Hitlane-Fill || req.http.Hitlane-Fill-Step == "filling") {
    # It came from the origin, for this client.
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
  } elsif (req.http.Hitlane-Fill-Step ~ "^(hello|unknown)$" || (req.http.Hitlane-Fill-Step == "ban" && resp.status != 204)) {
    return (deliver);
  } elsif (req.http.Hitlane-Fill-Step && req.http.Keep-Alive == "hitlane.agent.@SECRET@") {
    set resp.status = 204;
    set resp.http.Hitlane-Fill-Raw = "miss";
    if (req.http.Hitlane-Fill-Said) {
      set resp.http.Hitlane-Fill-Raw = req.http.Hitlane-Fill-Said;
    }
    return (deliver);
  }
}
