# A pool with neither `replicas` nor `autoscaling` is left to others. Here an HPA scales it on CPU.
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
      podTemplate:
        spec:
          containers:
            - name: cache
              resources:
                requests: {cpu: "1"}   # what the target below is a share of
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: maps-main
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: StatefulSet, name: maps-main}
  minReplicas: 2
  maxReplicas: 10
  # Not memory: a cache fills all that it is given.
  metrics:
    - type: ContainerResource
      containerResource:
        name: cpu
        container: cache
        target: {type: Utilization, averageUtilization: 70}
  behavior:
    # One at a time, so that a leaving node hands its tiles to nodes that stay.
    scaleDown:
      stabilizationWindowSeconds: 900
      policies:
        - {type: Pods, value: 1, periodSeconds: 120}
