# Prometheus loads this file as it is, and the chart wraps it in a PrometheusRule.
#
# Every share comes with a least rate, so that a few requests to a quiet cache raise nothing.
# `cluster` is kept for set-ups that evaluate rules over several Kubernetes clusters.
groups:
  - name: tilefleet-traffic
    rules:
      - alert: TilefleetRequestsFailing
        expr: |
          (sum by (cluster, cluster_namespace, tilefleet_cluster, layer) (rate(tilefleet_requests_total{outcome="error"}[5m])) > 0.1)
          / sum by (cluster, cluster_namespace, tilefleet_cluster, layer) (rate(tilefleet_requests_total[5m]))
          > 0.05
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Clients get errors in place of tiles.
          description: >-
            {{ $value | humanizePercentage }} of the requests for {{ $labels.layer }} in
            {{ $labels.cluster_namespace }}/{{ $labels.tilefleet_cluster }} fail.
            Request a tile that is not cached: the reply's text names the cause. For 502 and 504, mend the source.
            For 503, check sourceLimits and that a node of the layer's pools is ready.

      - alert: TilefleetSourceFailing
        expr: |
          (sum by (cluster, cluster_namespace, tilefleet_cluster, layer) (rate(tilefleet_source_requests_total{result=~"error|timeout"}[5m])) > 0.05)
          / sum by (cluster, cluster_namespace, tilefleet_cluster, layer) (rate(tilefleet_source_requests_total[5m]))
          > 0.2
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A layer's source is failing.
          description: >-
            {{ $value | humanizePercentage }} of the fetches for {{ $labels.layer }} in
            {{ $labels.cluster_namespace }}/{{ $labels.tilefleet_cluster }} fail. The nodes' logs give the cause.
            Cached tiles are still served, so do not change the layer's revision until the source is back.

      - alert: TilefleetSourceSlow
        expr: |
          histogram_quantile(0.9, sum by (cluster, cluster_namespace, tilefleet_cluster, layer, le) (rate(tilefleet_source_duration_seconds_bucket[5m]))) > 5
          and sum by (cluster, cluster_namespace, tilefleet_cluster, layer) (rate(tilefleet_source_duration_seconds_count[5m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A layer's source is slow.
          description: >-
            A tenth of the fetches for {{ $labels.layer }} in {{ $labels.cluster_namespace }}/{{ $labels.tilefleet_cluster }}
            take over {{ $value | humanizeDuration }}. If the source is overloaded, give it capacity, set
            maxConcurrent in sourceLimits, or turn prefetching off.

      - alert: TilefleetSourceLimitReached
        expr: |
          sum by (cluster, cluster_namespace, tilefleet_cluster, layer) (rate(tilefleet_source_withheld_total{reason=~"no_turn|paused"}[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Fetches are given up to spare a source.
          description: >-
            {{ $value | humanize }} fetches a second for {{ $labels.layer }} in
            {{ $labels.cluster_namespace }}/{{ $labels.tilefleet_cluster }} find no turn, or meet a Retry-After.
            Raise sourceLimits if the source can bear it, and lower them if it sends Retry-After.
            A longer ttl or a larger cacheCapacity needs fewer fetches.

      # What is a good hit ratio depends on the map, so the measure is the same hour of the day before.
      - alert: TilefleetHitRatioFell
        expr: |
          (sum by (cluster, cluster_namespace, tilefleet_cluster, layer) (rate(tilefleet_requests_total{outcome="miss"}[30m])) > 1)
          / sum by (cluster, cluster_namespace, tilefleet_cluster, layer) (rate(tilefleet_requests_total[30m]))
          -
          sum by (cluster, cluster_namespace, tilefleet_cluster, layer) (rate(tilefleet_requests_total{outcome="miss"}[1h] offset 1d))
          / (sum by (cluster, cluster_namespace, tilefleet_cluster, layer) (rate(tilefleet_requests_total[1h] offset 1d)) > 1)
          > 0.25
        for: 30m
        labels: {severity: info}
        annotations:
          summary: Far more requests reach the source than a day ago.
          description: >-
            The share of misses for {{ $labels.layer }} in {{ $labels.cluster_namespace }}/{{ $labels.tilefleet_cluster }}
            is up by {{ $value | humanizePercentage }} of its requests. After a new revision this passes by itself.
            Misses at high zoom levels alone suggest a scraper. If evictions rose at all levels, raise cacheCapacity.

  - name: tilefleet-nodes
    rules:
      - alert: TilefleetNodeOverloaded
        expr: |
          rate(tilefleet_held_requests_total[5m]) / tilefleet_service_processing_capacity > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A node's load is above its SPC.
          description: >-
            {{ $labels.cluster_namespace }}/{{ $labels.pod }} is at {{ $value | humanizePercentage }} of its
            serviceProcessingCapacity, and the planner has not moved the load. Add nodes to the pools of its layers.
            If its latency is good, measure the SPC again.

      - alert: TilefleetPeersDown
        expr: |
          max by (cluster, cluster_namespace, tilefleet_cluster) (tilefleet_peers_down) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Nodes cannot reach each other.
          description: >-
            A node of {{ $labels.cluster_namespace }}/{{ $labels.tilefleet_cluster }} gets no answer from {{ $value }} of
            its peers, so tiles are fetched more than once. Look for a frozen pod with tilefleet status, and check that
            network policies allow port 7879 between the cache pods.

      # A disk that opens again and soon fails again counts as failing throughout.
      - alert: TilefleetDiskFailing
        expr: |
          max by (cluster, cluster_namespace, tilefleet_cluster, pod) (max_over_time(tilefleet_disk_failing[15m])) > 0
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: A node's disk is failing.
          description: >-
            {{ $labels.cluster_namespace }}/{{ $labels.pod }} keeps tiles in memory only, so the source is asked more.
            The Degraded condition names the cause. Mend the volume, or delete its claim and then the pod to get a new one.

      # A window may be up to an hour, so 5 minutes are too long only if the operator made plans in them.
      - alert: TilefleetPlanStale
        expr: |
          (
            tilefleet_plan_age_seconds > 300
            and on (cluster, cluster_namespace, tilefleet_cluster) increase(tilefleet_operator_plans_total[5m]) > 2
          )
          or tilefleet_plan_age_seconds > 7200
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A node gets no new plans.
          description: >-
            The plan of {{ $labels.cluster_namespace }}/{{ $labels.pod }} is {{ $value | humanizeDuration }} old, so edits
            and copies do not reach it. Check that the pod is ready, and that the operator runs and can reach its
            port 7879.

      - alert: TilefleetNodeNotScraped
        expr: |
          up{job="tilefleet-node"} == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Prometheus cannot scrape a node.
          description: >-
            {{ $labels.cluster_namespace }}/{{ $labels.pod }} gives no metrics, so other alerts cannot see it.
            If the pod is running, check that network policies let Prometheus reach port 7879.

  - name: tilefleet-operator
    rules:
      - alert: TilefleetNoNodesReady
        expr: |
          sum by (cluster, cluster_namespace, tilefleet_cluster) (tilefleet_operator_pool_replicas{state="ready"}) == 0
          and sum by (cluster, cluster_namespace, tilefleet_cluster) (tilefleet_operator_pool_replicas{state="wanted"}) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: A cache has no ready node.
          description: >-
            {{ $labels.cluster_namespace }}/{{ $labels.tilefleet_cluster }} serves no tiles. For why its pods do not start,
            run kubectl describe tcc -n {{ $labels.cluster_namespace }} {{ $labels.tilefleet_cluster }}

      - alert: TilefleetClusterNotReady
        expr: |
          max by (cluster, cluster_namespace, tilefleet_cluster) (tilefleet_operator_cluster_ready) == 0
          unless sum by (cluster, cluster_namespace, tilefleet_cluster) (tilefleet_operator_pool_replicas{state="wanted"}) == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: A cache's spec is not in force.
          description: >-
            An edit was refused, or a rollout is stuck. The ready pods serve on. For the Ready condition's reason,
            run kubectl describe tcc -n {{ $labels.cluster_namespace }} {{ $labels.tilefleet_cluster }}

      - alert: TilefleetAutoscalingAtMaximum
        expr: |
          max by (cluster, cluster_namespace, tilefleet_cluster) (tilefleet_operator_utilization_ratio) > 0.9
          and on (cluster, cluster_namespace, tilefleet_cluster) tilefleet_operator_pool_max_replicas
          unless on (cluster, cluster_namespace, tilefleet_cluster)
            tilefleet_operator_pool_replicas{state="wanted"} < ignoring (state) tilefleet_operator_pool_max_replicas
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A busy cache cannot grow.
          description: >-
            {{ $labels.cluster_namespace }}/{{ $labels.tilefleet_cluster }} is at {{ $value | humanizePercentage }} of its
            SPC, and every autoscaled pool is at its maximum. Raise a pool's autoscaling.maxReplicas.

      - alert: TilefleetReconcilesFailing
        expr: |
          sum by (cluster, cluster_namespace, tilefleet_cluster) (increase(tilefleet_operator_reconciles_total{result="error"}[15m])) > 0
          unless sum by (cluster, cluster_namespace, tilefleet_cluster) (increase(tilefleet_operator_reconciles_total{result="ok"}[15m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The operator cannot apply a cache's objects.
          description: >-
            Every attempt for {{ $labels.cluster_namespace }}/{{ $labels.tilefleet_cluster }} fails. Its Applied condition
            and the operator's log give the cause: an invalid spec, a quota, an admission policy or missing RBAC.

      - alert: TilefleetOperatorDown
        expr: |
          max by (cluster, namespace) (tilefleet_operator_leader) == 0 or absent(tilefleet_operator_leader)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: No operator holds the lease.
          description: >-
            Tiles are served, but edits, autoscaling and plans have stopped. Check the operator's pods and their logs.
            If they are well, check that Prometheus scrapes them.
