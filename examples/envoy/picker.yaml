# Stock Envoy on port 10000, with a sidecar that picks the member for each request.
#   hitlane local -f examples/envoy/pool.yaml --xds 127.0.0.1:18000
#   hitlane-sidecar --operator http://127.0.0.1:18000 --pool default/assets \
#     --listen 127.0.0.1:15080 --ext-proc 127.0.0.1:15081
#   envoy -c examples/envoy/picker.yaml
node:
  id: edge
  cluster: edge
  metadata:
    hitlane.dev/clusters: [default/assets/picker]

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
        socket_address: {address: 127.0.0.1, port_value: 10000}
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
                            cluster: default/assets/picker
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
      load_assignment:
        cluster_name: hitlane
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 18000}
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config:
            http2_protocol_options: {}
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
