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

# Operator pods. One leads, and the others stand by.
replicaCount: 2

# The only namespace to watch, with Roles in place of ClusterRoles. Default: all.
watchNamespace: ""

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

podDisruptionBudget:
  # Lets a drain take one of the operator's pods at a time. Made only where there are several.
  enabled: true

# Has the Prometheus Operator scrape the operator and all cache pods.
podMonitor:
  enabled: false
  # What your Prometheus selects monitors by, such as {release: kube-prometheus-stack}.
  labels: {}
  # Default: Prometheus's own.
  interval: ""

# The alerts of monitoring/alerts.yaml, for the Prometheus Operator.
prometheusRule:
  enabled: false
  # What your Prometheus selects rules by.
  labels: {}
  # Added to every alert, for routing.
  alertLabels: {}
  # The names of alerts to leave out.
  disabled: []

# monitoring/dashboard.json, in a ConfigMap for Grafana's sidecar.
dashboard:
  enabled: false
  # Default: the release's.
  namespace: ""
  labels:
    grafana_dashboard: "1"
  annotations: {}

# Limits who can connect to the operator, and to the admin port of cache pods.
networkPolicy:
  enabled: false
  # The namespaces whose cache pods get a policy. They must exist.
  cacheNamespaces: []
  # Who may scrape, as the `from` of a NetworkPolicy. An empty list lets no one.
  prometheus:
    - namespaceSelector:
        matchLabels:
          kubernetes.io/metadata.name: monitoring
