
# Keeps objects for an origin that fails: see stale.vcl. A VCL that sets a grace has said how long.
sub vcl_backend_response {
  if (beresp.status >= 500 && bereq.is_bgfetch) {
    return (abandon);
  }
  if (bereq.uncacheable || beresp.uncacheable) {
    # There is nothing to keep.
  } elsif (beresp.http.Cache-Control ~ "(?i)stale-if-error=\d") {
    set beresp.http.Hitlane-Grace = beresp.grace;
    set beresp.grace = std.duration(regsub(beresp.http.Cache-Control, "(?i)^.*stale-if-error=(\d+).*$", "\1s"), 0s);
  } elsif (beresp.http.Cache-Control !~ "(?i)(must|proxy)-revalidate|s-maxage|no-cache") {
    set beresp.http.Hitlane-Grace = beresp.grace;
    set beresp.grace = 1d;
  }
  if (beresp.grace < std.duration(beresp.http.Hitlane-Grace + "s", 0s)) {
    set beresp.grace = std.duration(beresp.http.Hitlane-Grace + "s", 0s);
  }
}
