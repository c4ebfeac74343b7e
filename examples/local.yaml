# Three unequal nodes on this machine, in front of a tile server on port 3000:
#   tilefleet serve -f examples/local.yaml
# To keep tiles across restarts, give a pool `disk: {size: 10Gi}` and add --data-dir.
apiVersion: tilefleet.dev/v1alpha1
kind: TileCacheCluster
metadata:
  name: local
spec:
  layers:
    - name: streets
      format: pbf
      source:
        xyz:
          url: http://localhost:3000/streets/{z}/{x}/{y}
      ttl: 1h
  pools:
    - {name: large, replicas: 1, cacheCapacity: 512Mi, serviceProcessingCapacity: 8000}
    - {name: small, replicas: 2, cacheCapacity: 128Mi, serviceProcessingCapacity: 2000}
