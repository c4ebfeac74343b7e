image:
  # Build the Dockerfile and push it where the cluster can pull it.
  repository: tilefleet
  # Default: the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent

# The image of the cache nodes, such as tilefleet:0.1.0. Default: the operator's.
# A pool's podTemplate can name another.
nodeImage: ""

# For the operator's pod. Cache nodes take theirs from their pool's podTemplate.
imagePullSecrets: []

crds:
  # Installs and upgrades the CRDs. Uninstalling keeps them, and so the caches.
  # A CRD that was installed some other way is left as it is.
  install: true

# A filter in RUST_LOG's syntax.
logLevel: info

resources:
  requests:
    cpu: 50m
    memory: 64Mi
  limits:
    memory: 1Gi

podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
