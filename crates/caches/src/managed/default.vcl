vcl 4.1;

# What a pool with no VCL of its own runs, before Varnish's built-in rules. Those pass every request that has a
# cookie or credentials, and store no response that sets a cookie.

sub vcl_recv {
  if (req.http.Upgrade ~ "(?i)^websocket$") {
    return (pipe);
  }
}

sub vcl_pipe {
  if (req.http.Upgrade) {
    set bereq.http.Upgrade = req.http.Upgrade;
    set bereq.http.Connection = req.http.Connection;
  }
}

sub vcl_backend_response {
  # The built-in rules overlook this beside any Surrogate-Control.
  if (!bereq.uncacheable && beresp.http.Cache-Control ~ "(?i)(^|,)\s*private") {
    set beresp.ttl = 120s;
    set beresp.uncacheable = true;
    return (deliver);
  }
  if (beresp.http.Cache-Control ~ "(?i)(must|proxy)-revalidate") {
    set beresp.grace = 0s;
    set beresp.keep = 1d;
  }
}
