# One image holds the operator, the sidecar and the gateway. None is published: build it, and load
# it into your cluster or push it to your registry.
image:
  repository: hitlane
  # Empty means the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  # Names of pull secrets. Injected pods get them too, so they must exist in those namespaces.
  pullSecrets: []

# Every replica serves xDS and the webhook; one of them writes.
replicas: 2
resources:
  requests: {cpu: 50m, memory: 64Mi}
  # A replica takes up to 20,000 xDS connections, at about 53 kB each.
  limits: {memory: 1280Mi}
# Added to kubernetes.io/os: linux, as a gateway's is.
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
# Over the annotation and the labels that keep the operator out of Linkerd and Istio.
podAnnotations: {}
podLabels: {}

ports:
  # The API server must reach it. A private GKE cluster's firewall lets 10250 through.
  webhook: 9443
  # Probes and metrics.
  admin: 9090
# For an API server that cannot reach pods, as on EKS with an overlay network. Each replica then
# needs a node of its own, on which these two ports and 18000 are free.
hostNetwork: false

# text or json, for the operator, sidecars and gateways.
logFormat: text
# The operator's: error, warn, info or debug.
logLevel: info

crds:
  # The CRDs upgrade with the chart and stay after `helm uninstall`.
  install: true

managed:
  # The operator runs the pods of a pool's spec.cache and spec.gateway. For that it may write
  # workloads, Services and ConfigMaps in every namespace. With false it has none of those rights.
  enabled: true

# The operator makes its own certificates and replaces them with no restart.
certificates:
  caLifetime: 87600h
  lifetime: 24h

# Defaults for injected sidecars. A pod's annotations override them, and resources are fitted to the pod's own.
sidecar:
  resources:
    requests: {cpu: 10m, memory: 32Mi}
    limits: {memory: 256Mi}
  accessLog: false

# Each entry is a Deployment and a Service in front of one pool, for an Ingress or HTTPRoute:
#   - name: assets-gateway
#     namespace: shop      # the pool's; it must exist
#     pool: assets
# An entry may also set any key of gatewayDefaults.
gateways: []
gatewayDefaults:
  replicas: 2
  # The Service's port and type.
  port: 80
  serviceType: ClusterIP
  serviceAnnotations: {}
  # CIDRs that may purge. With none, purges are refused.
  purgeFrom: []
  accessLog: false
  threads: 2
  maxConnections: 10000
  # Listen on IPv6 as well, and ask for a dual-stack Service. An IPv6-only cluster needs it.
  ipv6: false
  resources:
    requests: {cpu: 100m, memory: 64Mi}
    limits: {memory: 512Mi}
  nodeSelector: {}
  tolerations: []
  podAnnotations: {}

# Polaris: CONTENT-ID.POOL.NAMESPACE.SUFFIX resolves to a member, at the Service hitlane-dns.
dns:
  enabled: false
  suffix: hitlane.internal
  # CoreDNS forwards to an address, so you may want to fix one.
  clusterIP: ""

monitoring:
  # These two need the Prometheus Operator's CRDs.
  podMonitor:
    enabled: false
    interval: 30s
    labels: {}
  rules:
    enabled: false
    labels: {}
  # A ConfigMap for Grafana's dashboard loader.
  dashboard:
    enabled: false
    labels: {grafana_dashboard: "1"}
