# The operator scales the pool on the cluster's demand against its SPC. It needs no metrics server or Prometheus.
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
      serviceProcessingCapacity: 8000   # measure yours: docs/operating.md
      autoscaling:
        minReplicas: 2
        maxReplicas: 10
        targetUtilization: 70
        scaleDownDelay: 15m
