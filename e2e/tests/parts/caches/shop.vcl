vcl 4.1;

# What users' VCL does, each part of which a fill could get wrong.

import std;
import xkey;

backend origin {
  .host = "127.0.0.1";
  .port = "80";
}

include "/etc/hitlane/hitlane.vcl";

sub vcl_recv {
  # As Magento's has it.
  if (req.restarts > 0) {
    set req.hash_always_miss = true;
    set req.url = "/fallback";
  }
  if (req.method == "PURGE" && req.http.xkey) {
    return (synth(200, "Purged " + xkey.purge(req.http.xkey)));
  } elsif (req.method == "PURGE") {
    return (purge);
  } elsif (req.method == "BAN") {
    std.ban("obj.http.X-Url ~ " + req.http.X-Ban-Url);
    return (synth(200));
  }
  if (req.url ~ "^/account") {
    return (pass);
  }
  if (req.http.Cache-Control == "no-cache") {
    set req.hash_always_miss = true;
  }
  # Neither of these may be done twice.
  set req.url = regsub(req.url, "^/rewritten", "/rewritten/once");
  unset req.http.X-Group;
  if (req.http.Cookie ~ "group=") {
    set req.http.X-Group = regsub(req.http.Cookie, ".*group=(\w+).*", "\1");
  }
  if (req.url ~ "^/split") {
    set req.http.Accept-Language = std.integer(real=std.random(0, 2));
  }
  if (req.url !~ "^/personal") {
    unset req.http.Cookie;
  }
  if (req.method == "GET" || req.method == "HEAD") {
    return (hash);
  }
}

sub vcl_hash {
  hash_data(req.http.X-Group);
  if (req.url ~ "^/by-member") {
    hash_data(server.identity);
  }
}

sub vcl_backend_response {
  set beresp.http.X-Url = bereq.url;
  set beresp.http.X-Made-For = bereq.http.X-Group;
  set beresp.do_esi = bereq.url ~ "^/page";
  set beresp.do_gzip = bereq.url ~ "^/page";
  if (bereq.url ~ "^/brief") {
    set beresp.ttl = 8s;
    set beresp.grace = 33s;
    set beresp.keep = 44s;
  } elsif (bereq.url ~ "^/grace") {
    set beresp.ttl = 1s;
    set beresp.grace = 1h;
  }
  if (bereq.is_bgfetch && beresp.status >= 500) {
    return (abandon);
  }
  if (bereq.method == "PUT") {
    std.ban("obj.http.X-Url == " + bereq.url);
  }
}

sub vcl_deliver {
  if (req.url ~ "^/moved" && req.restarts == 0) {
    return (restart);
  }
  set resp.http.X-Asked = req.url + " " + req.http.Accept-Language;
  unset resp.http.X-Url;
  unset resp.http.xkey;
  set resp.http.X-Member = server.identity;
  set resp.http.X-Terms = obj.grace + " " + obj.keep;
}
