groups:
  - name: hitlane
    rules:
      - alert: HitlanePoolNotReady
        expr: hitlane_pool_condition{condition="Ready"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No member of {{ $labels.pool }} serves keys.
          description: Requests go to the pool's origin or get a 503. Its Ready condition says why.
      - alert: HitlanePoolUnhealthy
        expr: hitlane_pool_condition{condition="Healthy"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Requests to {{ $labels.pool }} are failing.
          description: The pool's Healthy condition names the likely cause, and kubectl hitlane check gives the fix.
      - alert: HitlaneProxyErrors
        expr: |
          sum by (pool) (rate(hitlane_sidecar_errors_total{reason!~"bad_request|purge_forbidden"}[5m]))
            / sum by (pool) (rate(hitlane_sidecar_requests_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests to {{ $labels.pool }} get no response from a cache."
          description: The reason label of the sidecars' error counter, and their logs, say why.
      - alert: HitlaneConnectionsRefused
        expr: sum by (pool) (increase(hitlane_sidecar_refused_connections_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A sidecar or gateway of {{ $labels.pool }} refused connections for being too many.
          description: Look for a client that leaks connections, or raise a gateway's replicas or maxConnections.
      - alert: HitlanePoolMisconfigured
        expr: hitlane_pool_condition{condition=~"Accepted|Resolved|HitSignal|Fill|Stripes"} == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The condition {{ $labels.condition }} of {{ $labels.pool }} is False.
          description: The condition's message says what to mend.
      - alert: HitlaneMembersDown
        expr: hitlane_pool_ready_servers < hitlane_pool_servers
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Some members of {{ $labels.pool }} are down.
          description: "`kubectl get cacheservers -o wide` says which, and why."
      - alert: HitlaneMembersEjected
        expr: max by (pool) (hitlane_sidecar_members{state="ejected"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Clients of {{ $labels.pool }} cannot reach members that the table calls up.
          description: Look for a NetworkPolicy, a wrong port, or a dead cache outside the cluster.
      - alert: HitlaneHitRatioDropped
        expr: |
          max by (pool) (avg_over_time(hitlane_pool_hit_ratio[6h])) - max by (pool) (hitlane_pool_hit_ratio) > 0.2
            and max by (pool) (hitlane_pool_requests_per_second) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The hit ratio of {{ $labels.pool }} is over 20 points below that of the last six hours.
          description: The origin is taking the difference. Look for lost members or new query parameters.
      - alert: HitlanePurgeFailed
        expr: sum by (pool) (increase(hitlane_sidecar_purges_total{result="failure"}[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A purge did not reach every member of {{ $labels.pool }}.
          description: Unless hitlane_sidecar_queued_purges_total rose as much, a stale copy may remain. Repeat the purge.
      - alert: HitlanePurgesQueued
        expr: max by (pool) (hitlane_pool_queued_purge_age_seconds{members="present"}) > 300
        labels: {severity: warning}
        annotations:
          summary: A member of {{ $labels.pool }} has owed purges for {{ $value | humanizeDuration }}.
          description: It is held back until it has had them. kubectl hitlane status says why it has not.
      - alert: HitlanePurgeJournalFailed
        expr: |
          max by (pool) (hitlane_pool_condition{condition="Purged"}) == 0
            unless max by (pool) (hitlane_pool_queued_purge_age_seconds{members="present"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The operator cannot queue purges for {{ $labels.pool }}.
          description: It cannot read or write the journal. The pool's Purged condition says why.
      - alert: HitlaneTableStale
        expr: max by (pool) (hitlane_sidecar_table_age_seconds) > 120
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: A client of {{ $labels.pool }} has not had its table confirmed for {{ $value | humanizeDuration }}.
          description: It routes by its last table, and will not learn of caches that move. Its log says why.
      - alert: HitlaneTableRefused
        expr: sum by (pool) (increase(hitlane_sidecar_refused_tables_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A client of {{ $labels.pool }} refused a table, and kept its last one.
          description: Its log says why. An old sidecar may not know a new setting.
      - alert: HitlaneNoLeader
        expr: absent(hitlane_operator_leader == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No replica of the Hitlane operator leads.
          description: Tables are frozen. With no replica at all, labelled pods cannot be created either.
      - alert: HitlaneOperatorCannotWrite
        expr: sum by (kind) (rate(hitlane_operator_writes_total{result="error"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The Hitlane operator cannot write {{ $labels.kind }} objects.
          description: The leader's log has the API server's response.
      - alert: HitlaneOperatorCannotWatch
        expr: sum by (kind) (rate(hitlane_operator_watch_failures_total[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A replica of the Hitlane operator cannot watch {{ $labels.kind }} objects.
          description: It acts on what it last saw, and its clients take old tables for fresh. Its log has the API server's response.
