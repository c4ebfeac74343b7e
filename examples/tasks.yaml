# Tasks for the cluster of cluster.yaml. The seed waits for the purge, since both are of one layer.
apiVersion: tilefleet.dev/v1alpha1
kind: TileCacheTask
metadata:
  name: purge-switzerland
spec:
  cluster: maps
  action: Purge
  layer: streets
  bbox: [5.9, 45.8, 10.5, 47.8]
  soft: true
---
apiVersion: tilefleet.dev/v1alpha1
kind: TileCacheTask
metadata:
  name: seed-switzerland
spec:
  cluster: maps
  action: Seed
  layer: streets
  bbox: [5.9, 45.8, 10.5, 47.8]
  maxZoom: 10
