# Two unequal pools in front of a tile server that runs elsewhere. Put your server's URL in.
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
      ttl: 24h
  pools:
    - name: large
      replicas: 2
      cacheCapacity: 1Gi
      # disk: {size: 20Gi}    # a volume claim for each pod, which keeps it warm across restarts
      serviceProcessingCapacity: 8000
    - name: small
      replicas: 1
      cacheCapacity: 256Mi
      serviceProcessingCapacity: 2000
