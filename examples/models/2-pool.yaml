# A pull-through cache for large files. It passes requests to the hub, which decides who may have what,
# and turns the hub's redirects back to itself. Only the blobs are stored, in stripes over all its members.
apiVersion: hitlane.dev/v1alpha1
kind: ContentPool
metadata:
  name: models
spec:
  origin: {url: http://hub}
  # Add `storage: {size: 2Gi}` to keep the blobs on volumes.
  cache: {engine: Nginx, replicas: 3, size: 1Gi, config: models}
  stripes:
    size: 8Mi
    paths: [/blobs/]
  # As in the caches' key, neither the host nor the signature counts.
  key:
    ignoreHost: true
    query: {keep: []}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: models
data:
  server.conf: |
    # The signature stays out of the key. So whoever can reach the pool, and knows a blob's path,
    # can read a blob that is stored.
    proxy_cache_key $uri;

    location / {
      proxy_cache off;
      proxy_set_header Host hub;
      proxy_redirect http://blobs/ http://$http_host/blobs/;
    }

    location /blobs/ {
      proxy_pass http://blobs/;
      proxy_set_header Host blobs;
      # A blob store refuses a request that has both a signature and the hub's token.
      proxy_set_header Authorization "";
      set $hitlane_private "";

      proxy_cache_valid 200 206 30d;
      proxy_ignore_headers Cache-Control Expires Set-Cookie;
      proxy_cache_lock_timeout 1m;
      proxy_cache_lock_age 1m;
    }
