
# Purges. One by URL or prefix goes through your vcl_recv as a GET, so that it is rewritten as a client's would be.
# Hitlane-Purge says where it stands: url -> now, or prefix.
sub vcl_recv {
  if (req.restarts == 0) {
    unset req.http.Hitlane-Purge;
    unset req.http.Hitlane-From;
    set req.http.Hitlane-Url = std.tolower(regsub(req.http.Host, ":\d+$", "")) + req.url;
  }
  if (req.http.Hitlane-Purge == "now") {
    return (purge);
  } elsif (req.http.Keep-Alive != "@COMMAND@") {
    if (false@ALL@) {
      return (synth(403, "Only the pool's sidecars, gateways and operator may purge"));
    }
  } elsif (req.restarts == 0 && req.esi_level == 0) {
    set req.http.Hitlane-From = "127.0.0.1";
    if (req.url ~ "^(?:(?!)@PATHS@)/") {
      set req.url = regsub(req.url, "^(?:(?!)@PATHS@)/", "/");
      set req.method = "PURGE";
      call hitlane_begin_purge;
    } elsif (false@OURS@) {
      call hitlane_begin_purge;
    } elsif (req.url ~ "\*$") {
      call hitlane_ban_prefix;
    } elsif (""@UNREAD_TAGS@ != "") {
      # Your rule for this method reads no such tags, and would report a purge of the URL alone.
      call hitlane_ban_tags;
      unset req.http.Hitlane-Purge;
    }
  }
}

# It leaves the ban in Hitlane-Purge, which is empty if the request names no tags.
sub hitlane_ban_tags {
  set req.http.Hitlane-Purge = regsuball(regsuball(regsuball(@ASKED_TAGS@, "\\", ""), "[\s,|()^$]+", " "), "^ | $", "");
  if (req.http.Hitlane-Purge ~ "(^| )\.\*( |$)") {
    set req.http.Hitlane-Purge = "obj.status != 0";
  } elsif (req.http.Hitlane-Purge != "") {
    set req.http.Hitlane-Purge = "obj.http.Hitlane-Tags ~ (^|[\s,|])(" +
      regsuball(regsuball(req.http.Hitlane-Purge, "[^\w ]", "\\\0"), " ", "|") + ")($|[\s,|])";
  }
  if (req.http.Hitlane-Purge != "" && !std.ban(req.http.Hitlane-Purge)) {
    return (synth(500, std.ban_error()));
  }
}

sub hitlane_begin_purge {
  call hitlane_ban_tags;
  if (req.http.Hitlane-Purge != "") {
    return (synth(200, "Purged"));
  } elsif (req.url ~ "\*$") {
    call hitlane_ban_prefix;
    set req.http.Hitlane-Purge = "prefix";
  } elsif (req.method == "PURGE") {
    set req.http.Hitlane-Purge = "url";
  } else {
    return (synth(501, "Name tags, or end the URL with *"));
  }
  set req.method = "GET";
  unset req.http.Cookie;
  unset req.http.Authorization;
}

sub hitlane_ban_prefix {
  if (!std.ban("obj.http.Hitlane-Url ~ (^|\s)" +
      regsuball(std.tolower(regsub(req.http.Host, ":\d+$", "")) + regsub(req.url, "\.?\*$", ""), "\W", "\\\0"))) {
    return (synth(500, std.ban_error()));
  }
}

sub hitlane_end_purge {
  if (req.http.Hitlane-Purge == "url") {
    set req.http.Hitlane-Purge = "now";
    return (restart);
  } elsif (req.http.Hitlane-Purge == "prefix") {
    call hitlane_ban_prefix;
    return (synth(200, "Purged"));
  }
}

sub vcl_hit {
  call hitlane_end_purge;
}

sub vcl_miss {
  call hitlane_end_purge;
}

sub vcl_pass {
  call hitlane_end_purge;
}

sub vcl_pipe {
  if (req.http.Hitlane-Purge) {
    return (synth(404));
  }
}

sub vcl_purge {
  if (req.http.Hitlane-Purge) {
    return (synth(200, "Purged"));
  }
}

sub vcl_backend_fetch {
  unset bereq.http.Hitlane-From;
  # A prefix finds an object by what the client asked for, and by what your vcl_recv has made of that.
  if (bereq.uncacheable) {
    unset bereq.http.Hitlane-Url;
  } elsif (bereq.retries == 0) {
    set bereq.http.Hitlane-Url = bereq.http.Hitlane-Url + " " + std.tolower(regsub(bereq.http.Host, ":\d+$", "")) + bereq.url;
  }
}

# It runs before and after your rules, which may hide the origin's tags or set others.
sub hitlane_note_tags {
  if (!bereq.uncacheable) {
    @COLLECT@
    set beresp.http.Hitlane-New-Tags = @TAGS@;
    if (!beresp.http.Hitlane-Tags) {
      set beresp.http.Hitlane-Tags = beresp.http.Hitlane-New-Tags;
    } elsif (!std.strstr(beresp.http.Hitlane-Tags, beresp.http.Hitlane-New-Tags)) {
      set beresp.http.Hitlane-Tags = beresp.http.Hitlane-Tags + " " + beresp.http.Hitlane-New-Tags;
    }
    unset beresp.http.Hitlane-New-Tags;
  }
}

sub vcl_backend_response {
  if (!beresp.was_304) {
    unset beresp.http.Hitlane-Tags;
  }
  call hitlane_note_tags;
  if (!bereq.uncacheable) {
    set beresp.http.Hitlane-Url = bereq.http.Hitlane-Url;
  }
}

sub vcl_deliver {
  unset resp.http.Hitlane-Tags;
  unset resp.http.Hitlane-Url;
}
