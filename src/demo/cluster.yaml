# The demo fills in the source's URL and the layer's last zoom level. Capacities are tiny, so that
# the nodes fill and start to evict within a minute or two.
apiVersion: tilefleet.dev/v1alpha1
kind: TileCacheCluster
metadata:
  name: demo
spec:
  layers:
    - name: world
      format: png
      source:
        xyz: {url: "SOURCE_URL"}
      maxZoom: MAX_ZOOM
      attribution: Natural Earth (public domain), by way of world-atlas
  pools:
    - {name: large, cacheCapacity: 12Mi, serviceProcessingCapacity: 140}
    - {name: medium, cacheCapacity: 6Mi, serviceProcessingCapacity: 80}
    - {name: small, cacheCapacity: 3Mi, serviceProcessingCapacity: 50}
  replication: {budgetPercent: 20, window: 2s}
