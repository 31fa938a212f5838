# A pool that DNS and sidecars agree on, for `hitlane local`. Put in the addresses of your caches.
#   hitlane local -f examples/dns/pool.yaml --dns 127.0.0.1:5353
#   dig @127.0.0.1 -p 5353 +short title-42.video.default.hitlane.internal
apiVersion: hitlane.dev/v1alpha1
kind: ContentPool
metadata: {name: video}
spec:
  key:
    # The first label of a request's Host is its content, as it is in DNS.
    group: {hostLabel: true}
---
# DNS gives no port, so all members listen on the same one.
apiVersion: hitlane.dev/v1alpha1
kind: CacheServer
metadata: {name: a}
spec: {pool: video, address: "127.0.0.11:8080"}
---
apiVersion: hitlane.dev/v1alpha1
kind: CacheServer
metadata: {name: b}
spec: {pool: video, address: "127.0.0.12:8080"}
---
apiVersion: hitlane.dev/v1alpha1
kind: CacheServer
metadata: {name: c}
spec: {pool: video, address: "127.0.0.13:8080"}
