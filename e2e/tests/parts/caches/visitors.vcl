vcl 4.1;

# Stores pages with the session of whoever fetched them, and has several ways to keep that from others.

backend origin {
  .host = "127.0.0.1";
  .port = "80";
}

#include

sub vcl_backend_response {
  if (bereq.url ~ "^/stashed/") {
    set beresp.http.X-Stash = beresp.http.Set-Cookie;
    unset beresp.http.Set-Cookie;
  }
  if (bereq.url !~ "^/token/") {
    unset beresp.http.X-Token;
  }
  return (deliver);
}

sub vcl_deliver {
  if (obj.hits > 0 && req.url !~ "^/shared/") {
    unset resp.http.Set-Cookie;
    unset resp.http.X-Token;
  } elsif (resp.http.X-Stash) {
    set resp.http.Set-Cookie = resp.http.X-Stash;
  }
  unset resp.http.X-Stash;
}
