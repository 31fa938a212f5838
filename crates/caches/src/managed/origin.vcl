import std;

# The relay follows the origin's address, and speaks TLS to it.
backend hitlane_origin {
  .host = "@HOST@";
  .port = "@PORT@";
}

sub vcl_init {
  # Varnish refuses a backend that is neither named anywhere nor the default.
  if (std.healthy(hitlane_origin)) {}
}
