# Three caches on this machine, for `hitlane local`. Put in the addresses of yours.
apiVersion: hitlane.dev/v1alpha1
kind: ContentPool
metadata: {name: assets}
spec: {}
---
apiVersion: hitlane.dev/v1alpha1
kind: CacheServer
metadata: {name: a}
spec: {pool: assets, address: "127.0.0.11:8080", zone: east}
---
apiVersion: hitlane.dev/v1alpha1
kind: CacheServer
metadata: {name: b}
spec: {pool: assets, address: "127.0.0.12:8080", zone: east}
---
apiVersion: hitlane.dev/v1alpha1
kind: CacheServer
metadata: {name: c}
spec: {pool: assets, address: "127.0.0.13:8080", zone: west, weight: 200}
