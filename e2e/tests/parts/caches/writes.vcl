vcl 4.1;

# A Varnish that drops a URL when it is written to, as RFC 9111 asks.

import std;

backend origin {
  .host = "127.0.0.1";
  .port = "80";
}

include "/etc/hitlane/hitlane.vcl";

sub vcl_recv {
  if (req.method == "PURGE") {
    return (purge);
  }
}

sub vcl_backend_response {
  set beresp.http.X-Key = bereq.http.host + regsub(bereq.url, "\?.*", "");
  set beresp.do_esi = beresp.http.Surrogate-Control ~ "ESI";
  set beresp.grace = 0s;
  if (bereq.method == "PUT") {
    std.ban("obj.http.X-Key == " + beresp.http.X-Key);
  }
}

sub vcl_deliver {
  set resp.http.X-Member = server.identity;
}
