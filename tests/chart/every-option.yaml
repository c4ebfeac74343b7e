# Every value of the chart, each away from its default.
global: {anything: true}
image: {repository: registry.example/tilefleet, tag: "1.10", pullPolicy: Always}
nodeImage: registry.example/tilefleet:1.9
imagePullSecrets: [{name: pull}]
crds: {install: true}
replicaCount: 3
# YAML reads a bare `on` as true, so this finds a place that does not quote it.
watchNamespace: "on"
logLevel: debug
resources: {requests: {cpu: 100m, memory: 128Mi}, limits: {cpu: "2", memory: 2Gi}}
podAnnotations: {note: "a: b"}
podLabels: {team: maps}
nodeSelector: {disk: ssd}
tolerations: [{key: spot, operator: Exists, effect: NoExecute, tolerationSeconds: 60}]
affinity:
  nodeAffinity:
    requiredDuringSchedulingIgnoredDuringExecution:
      nodeSelectorTerms: [{matchExpressions: [{key: zone, operator: In, values: [a]}]}]
priorityClassName: high
podDisruptionBudget: {enabled: true}
podMonitor: {enabled: true, labels: {release: stack}, interval: 15s}
prometheusRule:
  enabled: true
  labels: {release: stack}
  alertLabels: {team: maps}
  disabled: [TilefleetHitRatioFell]
dashboard: {enabled: true, namespace: grafana, labels: {board: "yes"}, annotations: {grafana_folder: Maps}}
networkPolicy:
  enabled: true
  cacheNamespaces: ["on", "123"]
  prometheus: [{ipBlock: {cidr: 10.0.0.0/8}}]
