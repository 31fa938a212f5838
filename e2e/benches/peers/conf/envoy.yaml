node: {id: bench, cluster: bench}
static_resources:
  listeners:
  - address: {socket_address: {address: 127.0.0.1, port_value: @PORT@}}
    filter_chains:
    - filters:
      - name: envoy.filters.network.http_connection_manager
        typed_config:
          "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
          stat_prefix: bench
          generate_request_id: false
          route_config:
            virtual_hosts:
            - name: all
              domains: ["*"]
              routes:
              - match: {prefix: /}
                route:
                  cluster: cache
                  hash_policy: [{header: {header_name: ":path"}}]
          http_filters:
          - name: envoy.filters.http.router
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
              dynamic_stats: false
              suppress_envoy_headers: true
  clusters:
  # Each endpoint has a hash_key, which outlives a change of address. Envoy has no slow start for
  # its hashing policies.
  - name: cache
    type: EDS
    eds_cluster_config: {eds_config: {path_config_source: {path: @DIR@/endpoints.json}}}
    connect_timeout: 1s
    lb_policy: MAGLEV
    common_lb_config:
      update_merge_window: 0s
      consistent_hashing_lb_config: {hash_balance_factor: @BOUND@}
