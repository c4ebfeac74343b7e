# A cache behind an Ingress that ends TLS. Put in your host, and name your class if there is no default.
apiVersion: tilefleet.dev/v1alpha1
kind: TileCacheCluster
metadata:
  name: maps
spec:
  publicUrl: https://tiles.example.org   # the address that TileJSON and capabilities give clients
  layers:
    - name: streets
      format: png
      source:
        xyz:
          url: http://tile-server/streets/{z}/{x}/{y}.png
  pools:
    - {name: main, replicas: 2, cacheCapacity: 1Gi}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: maps
spec:
  tls:
    - hosts: [tiles.example.org]
      secretName: maps-tls
  rules:
    - host: tiles.example.org
      http:
        paths:
          # Any node serves any tile, so no session affinity is needed. The Service has no admin port to expose.
          - path: /
            pathType: Prefix
            backend:
              service:
                name: maps
                port: {name: http}
