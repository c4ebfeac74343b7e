# Unit tests of the alerts, for `promtool test rules`. Samples are a minute apart, so `0+60x30` is one a second.
rule_files: [../../charts/tilefleet/monitoring/alerts.yaml]
evaluation_interval: 1m
tests:
  - name: An idle cache, with old errors on its counters and a window of an hour, raises nothing
    interval: 1m
    input_series:
      - {series: 'tilefleet_requests_total{cluster_namespace="gis", tilefleet_cluster="maps", layer="a", outcome="hit"}', values: 900x180}
      - {series: 'tilefleet_requests_total{cluster_namespace="gis", tilefleet_cluster="maps", layer="a", outcome="miss"}', values: 90x180}
      - {series: 'tilefleet_requests_total{cluster_namespace="gis", tilefleet_cluster="maps", layer="a", outcome="error"}', values: 500x180}
      - {series: 'tilefleet_source_requests_total{cluster_namespace="gis", tilefleet_cluster="maps", layer="a", result="error"}', values: 500x180}
      - {series: 'tilefleet_source_duration_seconds_bucket{cluster_namespace="gis", tilefleet_cluster="maps", layer="a", le="5"}', values: 0x180}
      - {series: 'tilefleet_source_duration_seconds_bucket{cluster_namespace="gis", tilefleet_cluster="maps", layer="a", le="+Inf"}', values: 500x180}
      - {series: 'tilefleet_source_duration_seconds_count{cluster_namespace="gis", tilefleet_cluster="maps", layer="a"}', values: 500x180}
      - {series: 'tilefleet_source_withheld_total{cluster_namespace="gis", tilefleet_cluster="maps", layer="a", reason="paused"}', values: 9x180}
      - {series: 'tilefleet_held_requests_total{cluster_namespace="gis", tilefleet_cluster="maps", pod="maps-a-0"}', values: 900x180}
      - {series: 'tilefleet_service_processing_capacity{cluster_namespace="gis", tilefleet_cluster="maps", pod="maps-a-0"}', values: 100x180}
      - {series: 'tilefleet_peers_down{cluster_namespace="gis", tilefleet_cluster="maps", pod="maps-a-0"}', values: 0x180}
      - {series: 'tilefleet_plan_age_seconds{cluster_namespace="gis", tilefleet_cluster="maps", pod="maps-a-0"}', values: 0+60x59 0+60x59 0+60x60}
      - {series: 'up{cluster_namespace="gis", tilefleet_cluster="maps", job="tilefleet-node"}', values: 1x180}
      - {series: 'tilefleet_operator_plans_total{cluster_namespace="gis", tilefleet_cluster="maps"}', values: 1x59 2x59 3x60}
      - {series: 'tilefleet_operator_cluster_ready{cluster_namespace="gis", tilefleet_cluster="maps"}', values: 1x180}
      - {series: 'tilefleet_operator_utilization_ratio{cluster_namespace="gis", tilefleet_cluster="maps"}', values: 0x180}
      - {series: 'tilefleet_operator_pool_replicas{cluster_namespace="gis", tilefleet_cluster="maps", pool="a", state="wanted"}', values: 2x180}
      - {series: 'tilefleet_operator_pool_replicas{cluster_namespace="gis", tilefleet_cluster="maps", pool="a", state="ready"}', values: 2x180}
      - {series: 'tilefleet_operator_pool_max_replicas{cluster_namespace="gis", tilefleet_cluster="maps", pool="a"}', values: 2x180}
      - {series: 'tilefleet_operator_reconciles_total{cluster_namespace="gis", tilefleet_cluster="maps", result="error"}', values: 4x180}
      - {series: 'tilefleet_operator_reconciles_total{cluster_namespace="gis", tilefleet_cluster="maps", result="ok"}', values: 9x180}
      - {series: 'tilefleet_operator_leader{pod="one"}', values: 1x180}
      - {series: 'tilefleet_operator_leader{pod="two"}', values: 0x180}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[3h])', eval_time: 3h, exp_samples: []}

  - name: A cache scaled to zero raises nothing
    interval: 1m
    input_series:
      - {series: 'tilefleet_operator_cluster_ready{cluster_namespace="gis", tilefleet_cluster="maps"}', values: 0x60}
      - {series: 'tilefleet_operator_pool_replicas{cluster_namespace="gis", tilefleet_cluster="maps", pool="a", state="wanted"}', values: 0x60}
      - {series: 'tilefleet_operator_pool_replicas{cluster_namespace="gis", tilefleet_cluster="maps", pool="a", state="ready"}', values: 0x60}
      - {series: 'tilefleet_operator_leader{}', values: 1x60}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[1h])', eval_time: 1h, exp_samples: []}

  - name: Errors count when they are both many and a large share
    interval: 1m
    input_series:
      - {series: 'tilefleet_requests_total{cluster_namespace="gis", tilefleet_cluster="maps", layer="bad", outcome="error"}', values: 0+60x30}
      - {series: 'tilefleet_requests_total{cluster_namespace="gis", tilefleet_cluster="maps", layer="bad", outcome="hit"}', values: 0+540x30}
      - {series: 'tilefleet_requests_total{cluster_namespace="gis", tilefleet_cluster="maps", layer="busy", outcome="error"}', values: 0+60x30}
      - {series: 'tilefleet_requests_total{cluster_namespace="gis", tilefleet_cluster="maps", layer="busy", outcome="hit"}', values: 0+6000x30}
      - {series: 'tilefleet_requests_total{cluster_namespace="gis", tilefleet_cluster="maps", layer="quiet", outcome="error"}', values: 0+1x30}
    alert_rule_test:
      - {alertname: TilefleetRequestsFailing, eval_time: 9m, exp_alerts: []}
      - alertname: TilefleetRequestsFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, cluster_namespace: gis, tilefleet_cluster: maps, layer: bad}
            exp_annotations:
              summary: Clients get errors in place of tiles.
              description: >-
                10% of the requests for bad in gis/maps fail. Request a tile that is not cached: the reply's text
                names the cause. For 502 and 504, mend the source. For 503, check sourceLimits and that a node of the
                layer's pools is ready.

  - name: Timeouts are failures of a source, and empty tiles are not
    interval: 1m
    input_series:
      - {series: 'tilefleet_source_requests_total{cluster_namespace="gis", tilefleet_cluster="maps", layer="bad", result="error"}', values: 0+30x30}
      - {series: 'tilefleet_source_requests_total{cluster_namespace="gis", tilefleet_cluster="maps", layer="bad", result="timeout"}', values: 0+30x30}
      - {series: 'tilefleet_source_requests_total{cluster_namespace="gis", tilefleet_cluster="maps", layer="bad", result="tile"}', values: 0+60x30}
      - {series: 'tilefleet_source_requests_total{cluster_namespace="gis", tilefleet_cluster="maps", layer="sparse", result="empty"}', values: 0+600x30}
      - {series: 'tilefleet_source_requests_total{cluster_namespace="gis", tilefleet_cluster="maps", layer="sparse", result="error"}', values: 0+6x30}
      - {series: 'tilefleet_source_requests_total{cluster_namespace="gis", tilefleet_cluster="maps", layer="quiet", result="error"}', values: 0+1x30}
    alert_rule_test:
      - {alertname: TilefleetSourceFailing, eval_time: 9m, exp_alerts: []}
      - alertname: TilefleetSourceFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, cluster_namespace: gis, tilefleet_cluster: maps, layer: bad}
            exp_annotations:
              summary: A layer's source is failing.
              description: >-
                50% of the fetches for bad in gis/maps fail. The nodes' logs give the cause. Cached tiles are still
                served, so do not change the layer's revision until the source is back.

  - name: A source is slow only if it is in use
    interval: 1m
    input_series:
      - {series: 'tilefleet_source_duration_seconds_bucket{cluster_namespace="gis", tilefleet_cluster="maps", layer="slow", le="5"}', values: 0+30x30}
      - {series: 'tilefleet_source_duration_seconds_bucket{cluster_namespace="gis", tilefleet_cluster="maps", layer="slow", le="10"}', values: 0+60x30}
      - {series: 'tilefleet_source_duration_seconds_bucket{cluster_namespace="gis", tilefleet_cluster="maps", layer="slow", le="+Inf"}', values: 0+60x30}
      - {series: 'tilefleet_source_duration_seconds_count{cluster_namespace="gis", tilefleet_cluster="maps", layer="slow"}', values: 0+60x30}
      - {series: 'tilefleet_source_duration_seconds_bucket{cluster_namespace="gis", tilefleet_cluster="maps", layer="fast", le="5"}', values: 0+59x30}
      - {series: 'tilefleet_source_duration_seconds_bucket{cluster_namespace="gis", tilefleet_cluster="maps", layer="fast", le="10"}', values: 0+60x30}
      - {series: 'tilefleet_source_duration_seconds_bucket{cluster_namespace="gis", tilefleet_cluster="maps", layer="fast", le="+Inf"}', values: 0+60x30}
      - {series: 'tilefleet_source_duration_seconds_count{cluster_namespace="gis", tilefleet_cluster="maps", layer="fast"}', values: 0+60x30}
      - {series: 'tilefleet_source_duration_seconds_bucket{cluster_namespace="gis", tilefleet_cluster="maps", layer="quiet", le="5"}', values: 0+0x30}
      - {series: 'tilefleet_source_duration_seconds_bucket{cluster_namespace="gis", tilefleet_cluster="maps", layer="quiet", le="10"}', values: 0+1x30}
      - {series: 'tilefleet_source_duration_seconds_bucket{cluster_namespace="gis", tilefleet_cluster="maps", layer="quiet", le="+Inf"}', values: 0+1x30}
      - {series: 'tilefleet_source_duration_seconds_count{cluster_namespace="gis", tilefleet_cluster="maps", layer="quiet"}', values: 0+1x30}
    alert_rule_test:
      - {alertname: TilefleetSourceSlow, eval_time: 14m, exp_alerts: []}
      - alertname: TilefleetSourceSlow
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, cluster_namespace: gis, tilefleet_cluster: maps, layer: slow}
            exp_annotations:
              summary: A layer's source is slow.
              description: >-
                A tenth of the fetches for slow in gis/maps take over 9s. If the source is overloaded, give it
                capacity, set maxConcurrent in sourceLimits, or turn prefetching off.

  - name: Dropped prefetches are not a reached limit
    interval: 1m
    input_series:
      - {series: 'tilefleet_source_withheld_total{cluster_namespace="gis", tilefleet_cluster="maps", layer="limited", reason="no_turn"}', values: 0+120x30}
      - {series: 'tilefleet_source_withheld_total{cluster_namespace="gis", tilefleet_cluster="maps", layer="eager", reason="gave_way"}', values: 0+600x30}
    alert_rule_test:
      - {alertname: TilefleetSourceLimitReached, eval_time: 9m, exp_alerts: []}
      - alertname: TilefleetSourceLimitReached
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, cluster_namespace: gis, tilefleet_cluster: maps, layer: limited}
            exp_annotations:
              summary: Fetches are given up to spare a source.
              description: >-
                2 fetches a second for limited in gis/maps find no turn, or meet a Retry-After. Raise sourceLimits if
                the source can bear it, and lower them if it sends Retry-After. A longer ttl or a larger cacheCapacity
                needs fewer fetches.

  - name: A hit ratio is held against the day before, if that day had traffic
    interval: 1m
    input_series:
      - {series: 'tilefleet_requests_total{cluster_namespace="gis", tilefleet_cluster="maps", layer="fell", outcome="miss"}', values: 0+60x1440 86700+300x120}
      - {series: 'tilefleet_requests_total{cluster_namespace="gis", tilefleet_cluster="maps", layer="fell", outcome="hit"}', values: 0+540x1440 777900+300x120}
      - {series: 'tilefleet_requests_total{cluster_namespace="gis", tilefleet_cluster="maps", layer="low", outcome="miss"}', values: 0+300x1560}
      - {series: 'tilefleet_requests_total{cluster_namespace="gis", tilefleet_cluster="maps", layer="low", outcome="hit"}', values: 0+300x1560}
      - {series: 'tilefleet_requests_total{cluster_namespace="gis", tilefleet_cluster="maps", layer="new", outcome="miss"}', values: 0x1440 300+300x120}
      - {series: 'tilefleet_requests_total{cluster_namespace="gis", tilefleet_cluster="maps", layer="new", outcome="hit"}', values: 0+1x1560}
    alert_rule_test:
      - {alertname: TilefleetHitRatioFell, eval_time: 24h, exp_alerts: []}
      - alertname: TilefleetHitRatioFell
        eval_time: 25h30m
        exp_alerts:
          - exp_labels: {severity: info, cluster_namespace: gis, tilefleet_cluster: maps, layer: fell}
            exp_annotations:
              summary: Far more requests reach the source than a day ago.
              description: >-
                The share of misses for fell in gis/maps is up by 40% of its requests. After a new revision this
                passes by itself. Misses at high zoom levels alone suggest a scraper. If evictions rose at all levels,
                raise cacheCapacity.

  - name: A node is overloaded above its SPC, and never without one
    interval: 1m
    input_series:
      - {series: 'tilefleet_held_requests_total{cluster_namespace="gis", tilefleet_cluster="maps", pod="maps-a-0"}', values: 0+9000x30}
      - {series: 'tilefleet_service_processing_capacity{cluster_namespace="gis", tilefleet_cluster="maps", pod="maps-a-0"}', values: 100x30}
      - {series: 'tilefleet_held_requests_total{cluster_namespace="gis", tilefleet_cluster="maps", pod="maps-a-1"}', values: 0+5400x30}
      - {series: 'tilefleet_service_processing_capacity{cluster_namespace="gis", tilefleet_cluster="maps", pod="maps-a-1"}', values: 100x30}
      - {series: 'tilefleet_held_requests_total{cluster_namespace="gis", tilefleet_cluster="maps", pod="maps-b-0"}', values: 0+900000x30}
    alert_rule_test:
      - {alertname: TilefleetNodeOverloaded, eval_time: 14m, exp_alerts: []}
      - alertname: TilefleetNodeOverloaded
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, cluster_namespace: gis, tilefleet_cluster: maps, pod: maps-a-0}
            exp_annotations:
              summary: A node's load is above its SPC.
              description: >-
                gis/maps-a-0 is at 150% of its serviceProcessingCapacity, and the planner has not moved the load. Add
                nodes to the pools of its layers. If its latency is good, measure the SPC again.

  - name: A peer that restarts is not down for long enough
    interval: 1m
    input_series:
      - {series: 'tilefleet_peers_down{cluster_namespace="gis", tilefleet_cluster="maps", pod="maps-a-0"}', values: 0 1 1 0 0 1x20}
    alert_rule_test:
      - {alertname: TilefleetPeersDown, eval_time: 14m, exp_alerts: []}
      - alertname: TilefleetPeersDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, cluster_namespace: gis, tilefleet_cluster: maps}
            exp_annotations:
              summary: Nodes cannot reach each other.
              description: >-
                A node of gis/maps gets no answer from 1 of its peers, so tiles are fetched more than once. Look for a
                frozen pod with tilefleet status, and check that network policies allow port 7879 between the cache
                pods.

  - name: A disk that fails once is let be, and one that keeps failing is not
    interval: 1m
    input_series:
      - {series: 'tilefleet_disk_failing{cluster_namespace="gis", tilefleet_cluster="maps", pod="maps-a-0"}', values: 0 1 0x30}
      - {series: 'tilefleet_disk_failing{cluster_namespace="gis", tilefleet_cluster="maps", pod="maps-a-1"}', values: 0 1x9 0 1x9 0 1x9}
    alert_rule_test:
      - alertname: TilefleetDiskFailing
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: warning, cluster_namespace: gis, tilefleet_cluster: maps, pod: maps-a-1}
            exp_annotations:
              summary: A node's disk is failing.
              description: >-
                gis/maps-a-1 keeps tiles in memory only, so the source is asked more. The Degraded condition names the
                cause. Mend the volume, or delete its claim and then the pod to get a new one.

  - name: A plan is stale when the operator makes newer ones
    interval: 1m
    input_series:
      - {series: 'tilefleet_plan_age_seconds{cluster_namespace="gis", tilefleet_cluster="maps", pod="maps-a-0"}', values: 0+60x30}
      - {series: 'tilefleet_plan_age_seconds{cluster_namespace="gis", tilefleet_cluster="maps", pod="maps-a-1"}', values: 5x30}
      - {series: 'tilefleet_operator_plans_total{cluster_namespace="gis", tilefleet_cluster="maps"}', values: 0+6x30}
    alert_rule_test:
      - {alertname: TilefleetPlanStale, eval_time: 9m, exp_alerts: []}
      - alertname: TilefleetPlanStale
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, cluster_namespace: gis, tilefleet_cluster: maps, pod: maps-a-0}
            exp_annotations:
              summary: A node gets no new plans.
              description: >-
                The plan of gis/maps-a-0 is 20m 0s old, so edits and copies do not reach it. Check that the pod is
                ready, and that the operator runs and can reach its port 7879.

  - name: A plan is stale when it is older than any window
    interval: 1m
    input_series:
      - {series: 'tilefleet_plan_age_seconds{cluster_namespace="gis", tilefleet_cluster="maps", pod="maps-a-0"}', values: 0+60x130}
    alert_rule_test:
      - {alertname: TilefleetPlanStale, eval_time: 2h, exp_alerts: []}
      - alertname: TilefleetPlanStale
        eval_time: 2h10m
        exp_alerts:
          - exp_labels: {severity: warning, cluster_namespace: gis, tilefleet_cluster: maps, pod: maps-a-0}
            exp_annotations:
              summary: A node gets no new plans.
              description: >-
                The plan of gis/maps-a-0 is 2h 10m 0s old, so edits and copies do not reach it. Check that the pod is
                ready, and that the operator runs and can reach its port 7879.

  - name: Only cache pods are expected to be up
    interval: 1m
    input_series:
      - {series: 'up{cluster_namespace="gis", tilefleet_cluster="maps", job="tilefleet-node", pod="maps-a-0"}', values: 0x30}
      - {series: 'up{job="other"}', values: 0x30}
    alert_rule_test:
      - {alertname: TilefleetNodeNotScraped, eval_time: 9m, exp_alerts: []}
      - alertname: TilefleetNodeNotScraped
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, cluster_namespace: gis, tilefleet_cluster: maps, job: tilefleet-node, pod: maps-a-0}
            exp_annotations:
              summary: Prometheus cannot scrape a node.
              description: >-
                gis/maps-a-0 gives no metrics, so other alerts cannot see it. If the pod is running, check that
                network policies let Prometheus reach port 7879.

  - name: One ready pool is enough to serve
    interval: 1m
    input_series:
      - {series: 'tilefleet_operator_pool_replicas{cluster_namespace="gis", tilefleet_cluster="maps", pool="a", state="wanted"}', values: 2x30}
      - {series: 'tilefleet_operator_pool_replicas{cluster_namespace="gis", tilefleet_cluster="maps", pool="a", state="ready"}', values: 0x30}
      - {series: 'tilefleet_operator_pool_replicas{cluster_namespace="gis", tilefleet_cluster="maps", pool="b", state="wanted"}', values: 1x30}
      - {series: 'tilefleet_operator_pool_replicas{cluster_namespace="gis", tilefleet_cluster="maps", pool="b", state="ready"}', values: 1x9 0x20}
    alert_rule_test:
      - {alertname: TilefleetNoNodesReady, eval_time: 14m, exp_alerts: []}
      - alertname: TilefleetNoNodesReady
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, cluster_namespace: gis, tilefleet_cluster: maps}
            exp_annotations:
              summary: A cache has no ready node.
              description: >-
                gis/maps serves no tiles. For why its pods do not start, run kubectl describe tcc -n gis maps

  - name: A cache that was never applied has no pools, and is not ready across a change of leader
    interval: 1m
    input_series:
      - {series: 'tilefleet_operator_cluster_ready{cluster_namespace="gis", tilefleet_cluster="maps", pod="one"}', values: 0x19 stale}
      - {series: 'tilefleet_operator_cluster_ready{cluster_namespace="gis", tilefleet_cluster="maps", pod="two"}', values: _x20 0x20}
    alert_rule_test:
      - {alertname: TilefleetClusterNotReady, eval_time: 29m, exp_alerts: []}
      - alertname: TilefleetClusterNotReady
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, cluster_namespace: gis, tilefleet_cluster: maps}
            exp_annotations:
              summary: A cache's spec is not in force.
              description: >-
                An edit was refused, or a rollout is stuck. The ready pods serve on. For the Ready condition's reason,
                run kubectl describe tcc -n gis maps

  - name: A busy cache is at its maximum only when no pool can grow
    interval: 1m
    input_series:
      - {series: 'tilefleet_operator_utilization_ratio{cluster_namespace="gis", tilefleet_cluster="maps"}', values: 0.95x60}
      - {series: 'tilefleet_operator_pool_replicas{cluster_namespace="gis", tilefleet_cluster="maps", pool="a", state="wanted"}', values: 4x60}
      - {series: 'tilefleet_operator_pool_max_replicas{cluster_namespace="gis", tilefleet_cluster="maps", pool="a"}', values: 4x60}
      - {series: 'tilefleet_operator_pool_replicas{cluster_namespace="gis", tilefleet_cluster="maps", pool="b", state="wanted"}', values: 1x19 2x40}
      - {series: 'tilefleet_operator_pool_max_replicas{cluster_namespace="gis", tilefleet_cluster="maps", pool="b"}', values: 2x60}
      - {series: 'tilefleet_operator_pool_replicas{cluster_namespace="gis", tilefleet_cluster="maps", pool="fixed", state="wanted"}', values: 1x60}
      - {series: 'tilefleet_operator_utilization_ratio{cluster_namespace="gis", tilefleet_cluster="manual"}', values: 0.95x60}
      - {series: 'tilefleet_operator_pool_replicas{cluster_namespace="gis", tilefleet_cluster="manual", pool="a", state="wanted"}', values: 4x60}
    alert_rule_test:
      - {alertname: TilefleetAutoscalingAtMaximum, eval_time: 30m, exp_alerts: []}
      - alertname: TilefleetAutoscalingAtMaximum
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, cluster_namespace: gis, tilefleet_cluster: maps}
            exp_annotations:
              summary: A busy cache cannot grow.
              description: >-
                gis/maps is at 95% of its SPC, and every autoscaled pool is at its maximum. Raise a pool's
                autoscaling.maxReplicas.

  - name: Reconciles fail when none succeeds
    interval: 1m
    input_series:
      - {series: 'tilefleet_operator_reconciles_total{cluster_namespace="gis", tilefleet_cluster="maps", result="error"}', values: 0+1x40}
      - {series: 'tilefleet_operator_reconciles_total{cluster_namespace="gis", tilefleet_cluster="mixed", result="error"}', values: 0+1x40}
      - {series: 'tilefleet_operator_reconciles_total{cluster_namespace="gis", tilefleet_cluster="mixed", result="ok"}', values: 0+1x40}
    alert_rule_test:
      - {alertname: TilefleetReconcilesFailing, eval_time: 14m, exp_alerts: []}
      - alertname: TilefleetReconcilesFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, cluster_namespace: gis, tilefleet_cluster: maps}
            exp_annotations:
              summary: The operator cannot apply a cache's objects.
              description: >-
                Every attempt for gis/maps fails. Its Applied condition and the operator's log give the cause: an
                invalid spec, a quota, an admission policy or missing RBAC.

  - name: The operator is down with no leader, or no metrics
    interval: 1m
    input_series:
      - {series: 'tilefleet_operator_leader{namespace="ops", pod="one"}', values: 1x4 0x24 stale}
      - {series: 'tilefleet_operator_leader{namespace="ops", pod="two"}', values: 0x5 1x3 0x19 stale}
    alert_rule_test:
      - {alertname: TilefleetOperatorDown, eval_time: 18m, exp_alerts: []}
      - alertname: TilefleetOperatorDown
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: ops}
            exp_annotations:
              summary: No operator holds the lease.
              description: >-
                Tiles are served, but edits, autoscaling and plans have stopped. Check the operator's pods and their
                logs. If they are well, check that Prometheus scrapes them.
      - alertname: TilefleetOperatorDown
        eval_time: 45m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: No operator holds the lease.
              description: >-
                Tiles are served, but edits, autoscaling and plans have stopped. Check the operator's pods and their
                logs. If they are well, check that Prometheus scrapes them.
