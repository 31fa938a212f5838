vcl 4.1;

# Purges by tag, in the ways of docs/tasks/purge-recipes.md.

import std;
import xkey;

backend origin {
  .host = "127.0.0.1";
  .port = "80";
}

include "/etc/hitlane/hitlane.vcl";

sub vcl_recv {
  if (req.method ~ "^(PURGE|BAN|PURGEKEYS)$") {
    if (req.http.X-Token == "wrong" || std.file_exists("@BUSY@-refuses")) {
      return (synth(403));
    } elsif (std.file_exists("@BUSY@")) {
      return (synth(503));
    } elsif (req.method == "PURGEKEYS") {
      return (synth(200, "Purged " + xkey.purge(req.http.xkey-purge)));
    } elsif (req.method == "BAN") {
      std.ban("obj.http.X-Cache-Tags ~ " + req.http.X-Cache-Tags);
      return (synth(200));
    } elsif (req.http.X-Magento-Tags-Pattern) {
      std.ban("obj.http.X-Magento-Tags ~ " + req.http.X-Magento-Tags-Pattern);
      return (synth(200));
    }
    return (purge);
  }
}

sub vcl_deliver {
  set resp.http.X-Member = server.identity;
}
