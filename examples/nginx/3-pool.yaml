# Makes the nginx pods one cache.
apiVersion: hitlane.dev/v1alpha1
kind: ContentPool
metadata:
  name: nginx
spec:
  selector:
    matchLabels: {app: nginx}
  port: http
  # The longest that a join or a drain takes. The pods' preStop hook must outlast it.
  handoff:
    duration: 30s
