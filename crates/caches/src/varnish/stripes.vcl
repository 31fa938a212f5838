# Stripes for Hitlane, from `hitlane cache-config varnish --stripes`. It stands after your backends and
# before your subroutines. A stripe is stored as a variant of its URL, so one purge or ban removes all.

import std;

sub vcl_recv {
  if (req.restarts > 0 && req.http.Hitlane-Stripe-Step == "mixed") {
    return (pass);
  }
  if (req.esi_level > 0 || req.http.Hitlane-Stripe !~ "^bytes=\d{1,15}-\d{1,15}$" ||
      req.http.Range != req.http.Hitlane-Stripe) {
    unset req.http.Hitlane-Stripe;
  } elsif (req.http.Hitlane-Stripe-Step == "measure") {
    return (synth(204));
  } elsif (req.http.Hitlane-Stripe-Step == "refresh") {
    set req.hash_always_miss = true;
  }
}

# What is not stored gains nothing from stripes, and your rules expect a 200 for it.
sub vcl_pass {
  if (req.http.Hitlane-Stripe ~ "^bytes=0-" && req.http.Hitlane-Stripe-Step != "mixed") {
    unset req.http.Range;
  }
}

sub vcl_backend_fetch {
  if (bereq.http.Hitlane-Stripe && !bereq.uncacheable) {
    set bereq.http.Range = bereq.http.Hitlane-Stripe;
  }
  unset bereq.http.Hitlane-Stripe;
  unset bereq.http.Hitlane-Stripe-Step;
}

# Your vcl_backend_response sees a stripe as a 200. It must keep what this adds to Vary.
sub vcl_backend_response {
  if (bereq.http.Range && !bereq.uncacheable) {
    set bereq.http.Hitlane-Stripe = bereq.http.Range;
    if (beresp.status == 206) {
      call hitlane_set_lifetime;
      # An object that fits in its first stripe is stored as any other.
      if (beresp.http.Content-Range !~ "^bytes 0-" ||
          std.integer(regsub(beresp.http.Content-Range, "^.*-(\d+)/.*$", "\1"), 0) + 1 !=
          std.integer(regsub(beresp.http.Content-Range, "^.*/", ""), 0)) {
        set beresp.http.Hitlane-Stripe = "varnish " + bereq.http.Range + " " + beresp.http.Content-Range;
        if (beresp.http.Content-Encoding) {
          # Varnish would try to unpack a part of it.
          set beresp.http.Hitlane-Stripe-Encoding = beresp.http.Content-Encoding;
          unset beresp.http.Content-Encoding;
        }
      }
      set beresp.status = 200;
    }
    # Varnish refuses this header on a fetch that it has not asked a range of itself.
    unset beresp.http.Content-Range;
    if ((beresp.http.Hitlane-Stripe || beresp.status != 200) && beresp.http.Vary !~ "Hitlane-Stripe") {
      std.collect(beresp.http.Vary);
      set beresp.http.Vary = regsub(beresp.http.Vary + ", Hitlane-Stripe", "^, ", "");
    }
  }
}

# Varnish gives a 206 no lifetime. This is how it would have worked out that of a 200: an age
# that is not a plain number is 0.
sub hitlane_set_lifetime {
  if (beresp.http.Cache-Control ~ "(?i)(^|,)\s*s-maxage\s*=") {
    set beresp.ttl = std.duration(regsub(beresp.http.Cache-Control,
      "(?i)^(?:.*?,)??\s*s-maxage\s*=\s*(\d+(?=\s*([,.]|$)))?.*$", "0\1s"), 0s) - beresp.age;
  } elsif (beresp.http.Cache-Control ~ "(?i)(^|,)\s*max-age\s*=") {
    set beresp.ttl = std.duration(regsub(beresp.http.Cache-Control,
      "(?i)^(?:.*?,)??\s*max-age\s*=\s*(\d+(?=\s*([,.]|$)))?.*$", "0\1s"), 0s) - beresp.age;
  } elsif (beresp.http.Expires) {
    set beresp.ttl = std.time(beresp.http.Expires, now - 1s) - std.time(beresp.http.Date, now);
  } else {
    set beresp.ttl = @VALID@s - beresp.age;
  }
  if (beresp.http.Cache-Control ~ "(?i)stale-while-revalidate=\d") {
    set beresp.grace = std.duration(regsub(beresp.http.Cache-Control, "(?i)^.*stale-while-revalidate=(\d+).*$", "\1s"), 0s);
  }
}

sub vcl_deliver {
  if (resp.http.Vary == "Hitlane-Stripe") {
    unset resp.http.Vary;
  } elsif (resp.http.Vary ~ "Hitlane-Stripe") {
    set resp.http.Vary = regsub(resp.http.Vary, ", Hitlane-Stripe", "");
  }
  if (resp.http.Hitlane-Stripe) {
    if (regsub(resp.http.Hitlane-Stripe, "^varnish (\S+).*$", "\1") != req.http.Hitlane-Stripe) {
      # Hitlane-Stripe has been taken out of Vary, so this is another stripe.
      set req.http.Hitlane-Stripe-Step = "mixed";
      return (restart);
    }
    if (resp.http.Hitlane-Stripe-Encoding) {
      set resp.http.Content-Encoding = resp.http.Hitlane-Stripe-Encoding;
      unset resp.http.Hitlane-Stripe-Encoding;
    }
    if (req.http.Hitlane-Stripe-Step == "plain" || resp.status != 200) {
      # Your vcl_deliver sees the status that the whole object has. The sidecar makes a 206 of a 200.
      unset req.http.Range;
    } else {
      set resp.status = 206;
      set resp.http.Content-Range = regsub(resp.http.Hitlane-Stripe, "^varnish \S+ ", "");
    }
    set resp.http.Accept-Ranges = "bytes";
  } elsif (req.http.Hitlane-Stripe && req.http.Hitlane-Stripe-Step == "mixed") {
    set resp.http.Hitlane-Stripe = "varnish mixed";
  } elsif (req.http.Hitlane-Stripe ~ "^bytes=0-") {
    # The object is stored whole, and the sidecar is to see that.
    unset req.http.Range;
    set resp.http.Hitlane-Stripe = "varnish whole";
  }
}
