vcl 4.1;

import directors;

@BACKENDS@
sub vcl_init {
  new ring = directors.shard();
@MEMBERS@
  ring.reconfigure(replicas = 400);
  ring.set_rampup(@RAMP@s);
  ring.set_warmup(@WARMUP@);
}

sub vcl_recv {
  return (pass);
}

sub vcl_backend_fetch {
  set bereq.backend = ring.backend(by = URL);
}
