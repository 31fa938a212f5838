# Makes the Varnish pods one cache.
apiVersion: hitlane.dev/v1alpha1
kind: ContentPool
metadata:
  name: varnish
spec:
  selector:
    matchLabels: {app: varnish}
  port: http
  # The longest that a join or a drain takes. The pods' preStop hook must outlast it.
  handoff:
    duration: 30s
