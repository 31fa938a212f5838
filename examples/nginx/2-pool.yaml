# Makes the nginx pods one cache.
apiVersion: hitlane.dev/v1alpha1
kind: ContentPool
metadata:
  name: nginx
spec:
  selector:
    matchLabels: {app: nginx}
  port: http
  # A pod that misses asks the one that has the object, and not the origin.
  fill: {}
  # The longest that a join or a drain takes for a pod that cannot fill.
  handoff:
    duration: 30s
---
# A node drain then takes one cache at a time.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: nginx
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: nginx}
