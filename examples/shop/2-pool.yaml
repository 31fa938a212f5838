apiVersion: hitlane.dev/v1alpha1
kind: ContentPool
metadata: {name: shop}
spec:
  origin: {url: http://web}
  cache: {replicas: 3, size: 256Mi}
  gateway: {}
