# A pool of three caches on this machine, with no cluster:
#   hitlane local -f examples/local/pool.yaml --listen 127.0.0.1:15080
# Edit the file while it runs to add, weigh or drain a member.
apiVersion: hitlane.dev/v1alpha1
kind: ContentPool
metadata:
  name: assets
spec:
  key:
    query:
      ignore: ["utm_*"]
  handoff:
    duration: 1m
---
apiVersion: hitlane.dev/v1alpha1
kind: CacheServer
metadata:
  name: a
spec:
  pool: assets
  address: "127.0.0.1:9001"
---
apiVersion: hitlane.dev/v1alpha1
kind: CacheServer
metadata:
  name: b
spec:
  pool: assets
  address: "127.0.0.1:9002"
---
apiVersion: hitlane.dev/v1alpha1
kind: CacheServer
metadata:
  name: c
spec:
  pool: assets
  address: "127.0.0.1:9003"
  # Twice the memory of the others, so twice the keys.
  weight: 200
  drain: false
