# Stock Envoy on port 10000, with members from Hitlane's xDS and its own ring hash.
#   hitlane local -f examples/envoy/pool.yaml --xds 127.0.0.1:18000
#   envoy -c examples/envoy/hashing.yaml
node:
  id: edge
  cluster: edge
  metadata:
    hitlane.dev/clusters: [default/assets]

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
                            cluster: default/assets
                            hash_policy:
                              - header: {header_name: ":authority"}
                              - header: {header_name: ":path"}
                            retry_policy:
                              retry_on: connect-failure,reset
                              num_retries: 2
                              retriable_request_headers:
                                - name: ":method"
                                  string_match: {safe_regex: {regex: GET|HEAD}}
                              host_selection_retry_max_attempts: 10
                              retry_host_predicate:
                                - name: envoy.retry_host_predicates.previous_hosts
                                  typed_config:
                                    "@type": type.googleapis.com/envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate
                http_filters:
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
