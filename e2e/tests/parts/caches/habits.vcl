vcl 4.0;

# The habits of the VCL that shops and content systems publish, each in a folder of its own.

import std;

probe default {
  .url = "/health";
  .initial = 3;
}

backend origin {
  .host = "127.0.0.1";
  .port = "80";
}

#include

sub vcl_recv {
  if (req.method != "GET") {
    return (pass);
  }
  if (req.url ~ "^/sessions/") {
    if (req.http.Cookie ~ "SESS") {
      return (pass);
    }
    unset req.http.Cookie;
  }
  if (req.url ~ "^/roles/" && req.restarts == 0) {
    # The visitor's role is looked up first, and cached as any page is.
    set req.http.X-Page = req.url;
    set req.url = "/role";
  } elsif (req.url == "/role" && req.http.X-Page) {
    set req.url = req.http.X-Page;
  }
  set req.url = std.querysort(regsuball(req.url, "utm_\w+=\w*&?", ""));
  return (hash);
}

sub vcl_hash {
  if (req.url ~ "^/groups/" || req.url == "/role") {
    hash_data(req.http.X-Visitor);
  }
}

sub vcl_hit {
  if (req.url ~ "^/baskets/" && req.http.Cookie ~ "basket=full") {
    return (pass);
  }
}

sub vcl_backend_response {
  set beresp.grace = 1h;
  set beresp.do_gzip = true;
  if (bereq.is_bgfetch && beresp.status >= 500) {
    return (abandon);
  }
}

sub vcl_deliver {
  if (req.url == "/role") {
    set req.http.X-Role = resp.http.X-Role;
    return (restart);
  }
  if (req.url ~ "^/(hidden|mute)/") {
    if (req.url ~ "^/hidden/") {
      set resp.http.X-Magento-Cache-Debug = "MISS";
      if (resp.http.X-Varnish ~ " ") {
        set resp.http.X-Magento-Cache-Debug = "HIT";
      }
    }
    set resp.http.Cache-Control = "no-store, no-cache, max-age=0";
    unset resp.http.Age;
    unset resp.http.Via;
    unset resp.http.X-Varnish;
  }
}
