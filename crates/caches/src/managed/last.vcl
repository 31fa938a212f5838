# This follows your VCL, so it has no say over a response that your vcl_backend_response has returned.
sub vcl_backend_response {
  call hitlane_note_tags;
}
