# A WMS in two grids with a time dimension, spared by metatiles and a limit on its load.
apiVersion: tilefleet.dev/v1alpha1
kind: TileCacheCluster
metadata:
  name: weather
spec:
  layers:
    - name: radar
      format: png
      source:
        wms: {url: "http://geoserver:8080/geoserver/wms", layers: ["weather:radar"], metatile: 4}
      grids: [WebMercatorQuad, WorldCRS84Quad]
      maxZoom: 12
      bounds: [5.9, 45.8, 10.5, 47.8]
      dimensions: [{name: time, default: "2026-01-01"}]
      prefetch: {mode: PrevailingWind}
  sourceLimits:
    - {host: geoserver, requestsPerSecond: 50, maxConcurrent: 16}
  pools:
    - {name: main, replicas: 3, cacheCapacity: 1Gi}
