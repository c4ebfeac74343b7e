# An archive on a volume. Only the `store` pods mount it; the `edge` pods relay and hold copies of hot tiles.
# Make the claim first (ReadOnlyMany or ReadWriteMany, unless all `store` pods run on one machine),
# and put world.pmtiles on it, readable by user 65532.
apiVersion: tilefleet.dev/v1alpha1
kind: TileCacheCluster
metadata:
  name: maps
spec:
  layers:
    - name: world # the format, zooms, bounds and attribution come from the archive
      source:
        pmtiles: # or mbtiles
          path: /archives/world.pmtiles
      revision: "1" # change it after you replace the file, to drop the old tiles at once
      pools: [store]
  pools:
    - name: store
      replicas: 2
      cacheCapacity: 1Gi
      podTemplate:
        spec:
          containers:
            - name: cache
              volumeMounts:
                - {name: archives, mountPath: /archives, readOnly: true}
          volumes:
            - name: archives
              persistentVolumeClaim: {claimName: map-archives, readOnly: true}
    - name: edge
      cacheCapacity: 256Mi
