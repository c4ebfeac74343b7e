# A tile server in the pod beside the cache, and a second pool that only holds copies and relays.
# Put your server's image and URL in. It reads its database's address from a Secret that you make:
#   kubectl create secret generic maps-database --from-literal=url=postgres://...
apiVersion: tilefleet.dev/v1alpha1
kind: TileCacheCluster
metadata:
  name: maps
spec:
  layers:
    - name: streets
      format: pbf
      source:
        xyz:
          url: http://localhost:3000/streets/{z}/{x}/{y}
      pools: [render] # only these pods have the server
  pools:
    - name: render
      replicas: 2
      cacheCapacity: 2Gi
      podTemplate:
        spec:
          containers:
            - name: tile-server
              image: your-tile-server:1
              env:
                - name: DATABASE_URL
                  valueFrom:
                    secretKeyRef: {name: maps-database, key: url}
              securityContext:
                runAsUser: 65532 # needed if the image's user is root, or a name
              readinessProbe: # the node joins the cluster only once its server is up
                tcpSocket: {port: 3000}
    - name: edge # without replicas: it starts with one, and kubectl scale or an HPA may change that
      cacheCapacity: 256Mi
