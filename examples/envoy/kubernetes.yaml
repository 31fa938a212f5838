# Envoy with the endpoint picker, in front of examples/varnish in the namespace `default`.
# The operator fills this in with the authority of its certificate. A gateway in the same namespace
# uses it too, so do not delete it while one is there.
apiVersion: v1
kind: ConfigMap
metadata:
  name: hitlane-ca
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: envoy
data:
  token.yaml: |
    resources:
      - "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.Secret
        name: token
        generic_secret:
          secret: {filename: /etc/hitlane/token}
  envoy.yaml: |
    node:
      id: edge
      cluster: edge
      metadata:
        hitlane.dev/clusters: [default/varnish/picker]

    admin:
      address:
        socket_address: {address: 127.0.0.1, port_value: 9901}

    dynamic_resources:
      ads_config:
        api_type: GRPC
        set_node_on_first_message_only: true
        grpc_services:
          - envoy_grpc: {cluster_name: hitlane}
      cds_config:
        ads: {}

    static_resources:
      listeners:
        - address:
            socket_address: {address: 0.0.0.0, port_value: 10000}
          filter_chains:
            - filters:
                - name: envoy.filters.network.http_connection_manager
                  typed_config:
                    "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                    stat_prefix: edge
                    route_config:
                      # The cluster comes later, over xDS.
                      validate_clusters: false
                      virtual_hosts:
                        - name: all
                          domains: ["*"]
                          routes:
                            - match: {prefix: /}
                              route:
                                cluster: default/varnish/picker
                                # For when the picker is away.
                                hash_policy:
                                  - header: {header_name: ":authority"}
                                  - header: {header_name: ":path"}
                                retry_policy:
                                  retry_on: connect-failure,reset
                                  num_retries: 2
                                  retriable_request_headers:
                                    - name: ":method"
                                      string_match: {safe_regex: {regex: GET|HEAD}}
                    http_filters:
                      - name: envoy.filters.http.ext_proc
                        typed_config:
                          "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
                          grpc_service:
                            envoy_grpc: {cluster_name: picker}
                          processing_mode: {request_header_mode: SEND, response_header_mode: SEND}
                          # This names the member that responded.
                          response_attributes: [upstream.address]
                          # The choice comes back in envoy.lb. A subset hint limits it.
                          metadata_options:
                            receiving_namespaces: {untyped: [envoy.lb]}
                            forwarding_namespaces: {untyped: [envoy.lb, envoy.lb.subset_hint]}
                          failure_mode_allow: true
                          message_timeout: 2s
                      - name: envoy.filters.http.router
                        typed_config:
                          "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

      clusters:
        - name: hitlane
          type: LOGICAL_DNS
          dns_lookup_family: V4_PREFERRED
          load_assignment:
            cluster_name: hitlane
            endpoints:
              - lb_endpoints:
                  - endpoint:
                      address:
                        socket_address: {address: hitlane-operator.hitlane-system.svc, port_value: 18000}
          transport_socket:
            name: envoy.transport_sockets.tls
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext
              sni: hitlane-operator.hitlane-system.svc
              common_tls_context:
                tls_params: {tls_maximum_protocol_version: TLSv1_3}
                alpn_protocols: [h2]
                validation_context:
                  trusted_ca: {filename: /etc/hitlane/ca.crt}
                  match_typed_subject_alt_names:
                    - san_type: DNS
                      matcher: {exact: hitlane-operator.hitlane-system.svc}
          typed_extension_protocol_options:
            envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
              "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
              explicit_http_config:
                http2_protocol_options:
                  connection_keepalive: {interval: 10s, timeout: 5s}
              # Sends the token, which Envoy reads again whenever the kubelet replaces it.
              http_filters:
                - name: envoy.filters.http.credential_injector
                  typed_config:
                    "@type": type.googleapis.com/envoy.extensions.filters.http.credential_injector.v3.CredentialInjector
                    credential:
                      name: envoy.http.injected_credentials.generic
                      typed_config:
                        "@type": type.googleapis.com/envoy.extensions.http.injected_credentials.generic.v3.Generic
                        header_value_prefix: "Bearer "
                        credential:
                          name: token
                          sds_config:
                            path_config_source:
                              path: /etc/hitlane/token.yaml
                              watched_directory: {path: /etc/hitlane}
                - name: envoy.filters.http.upstream_codec
                  typed_config:
                    "@type": type.googleapis.com/envoy.extensions.filters.http.upstream_codec.v3.UpstreamCodec
        - name: picker
          load_assignment:
            cluster_name: picker
            endpoints:
              - lb_endpoints:
                  - endpoint:
                      address:
                        socket_address: {address: 127.0.0.1, port_value: 15081}
          typed_extension_protocol_options:
            envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
              "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
              explicit_http_config:
                http2_protocol_options: {}
          # Each request is one stream to the picker, and the default allows 1,024.
          circuit_breakers:
            thresholds:
              - {max_requests: 65536, max_pending_requests: 65536}
---
apiVersion: v1
kind: Service
metadata:
  name: envoy
spec:
  selector: {app: envoy}
  ports:
    - {name: http, port: 80, targetPort: http}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: envoy
spec:
  selector:
    matchLabels: {app: envoy}
  template:
    metadata:
      labels:
        app: envoy
        hitlane.dev/inject: "true"
      annotations:
        hitlane.dev/pools: varnish
        hitlane.dev/ext-proc: "15081"
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: envoy
          image: docker.io/envoyproxy/envoy:v1.40.2
          command: [envoy, -c, /etc/hitlane/envoy.yaml, --concurrency, "2", --disable-hot-restart]
          ports:
            - {name: http, containerPort: 10000}
          readinessProbe:
            tcpSocket: {port: http}
            periodSeconds: 2
          resources:
            requests: {cpu: 20m, memory: 64Mi}
            limits: {memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: hitlane, mountPath: /etc/hitlane}
      volumes:
        - name: hitlane
          projected:
            sources:
              - configMap: {name: envoy}
              - configMap:
                  name: hitlane-ca
                  items: [{key: ca.crt, path: ca.crt}]
              - serviceAccountToken: {audience: hitlane.dev, expirationSeconds: 3600, path: token}
