# To an Ingress or an HTTPRoute, the gateway is a Service like any other.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: varnish-gateway
spec:
  rules:
    - host: assets.example.com
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service:
                name: varnish-gateway
                port: {name: http}
