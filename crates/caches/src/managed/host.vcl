
# An https origin is asked under the name in its certificate. Your rules for a response see the client's again.
sub vcl_backend_fetch {
  if ("" + bereq.backend !~ "^(@OTHERS@)$") {
    set bereq.http.X-Forwarded-Host = bereq.http.Host;
    set bereq.http.Host = "@HOST@";
  }
}

sub vcl_pipe {
  set bereq.http.X-Forwarded-Host = bereq.http.Host;
  set bereq.http.Host = "@HOST@";
}

sub hitlane_restore_host {
  if (bereq.http.Host == "@HOST@" && bereq.http.X-Forwarded-Host) {
    set bereq.http.Host = bereq.http.X-Forwarded-Host;
  }
}

sub vcl_backend_response {
  call hitlane_restore_host;
}

sub vcl_backend_error {
  call hitlane_restore_host;
}
