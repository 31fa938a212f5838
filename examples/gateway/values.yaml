# Chart values that put a gateway in front of the pool of examples/varnish, for clients that have
# no sidecar:
#
#   helm upgrade hitlane charts/hitlane -n hitlane-system --reset-then-reuse-values -f examples/gateway/values.yaml
#   kubectl apply -f examples/gateway/ingress.yaml
gateways:
  # A Deployment and a Service of this name, on port 80.
  - name: varnish-gateway
    # The pool's namespace, where the gateway goes too.
    namespace: default
    pool: varnish
    # Purges are refused unless they come from one of these CIDRs. Never list your ingress
    # controller's addresses: everyone on the internet would be behind them.
    purgeFrom: []
