# KEDA scales the pool on its load, and ahead of each working day. It needs the chart's podMonitor.enabled.
apiVersion: tilefleet.dev/v1alpha1
kind: TileCacheCluster
metadata:
  name: maps
spec:
  layers:
    - name: streets
      format: png
      source:
        xyz:
          url: http://tile-server/streets/{z}/{x}/{y}.png
  pools:
    - name: main
      cacheCapacity: 1Gi
      serviceProcessingCapacity: 8000
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: maps-main
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: StatefulSet, name: maps-main}
  # Never 0: with no node, no request is counted that could wake the pool.
  minReplicaCount: 2
  maxReplicaCount: 10
  triggers:
    - type: prometheus
      metadata:
        serverAddress: http://prometheus-operated.monitoring:9090
        # Put your namespace in.
        query: sum(rate(tilefleet_held_requests_total{cluster_namespace="default", tilefleet_cluster="maps"}[2m]))
        threshold: "5600"   # for each node: 70% of its SPC
    - type: cron
      metadata:
        timezone: Europe/Stockholm
        start: 30 6 * * 1-5
        end: 0 18 * * 1-5
        desiredReplicas: "4"
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        # One at a time, so that a leaving node hands its tiles to nodes that stay.
        scaleDown:
          stabilizationWindowSeconds: 900
          policies:
            - {type: Pods, value: 1, periodSeconds: 120}
