{{- /*
The resource's name goes in `tilefleet_cluster`. Set-ups with several Kubernetes clusters add `cluster` as an
external label, and Prometheus leaves that off a series that has its own.
*/}}
{{- if .Values.podMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "tilefleet.prefix" . }}-nodes
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "tilefleet.labelsWith" (list . .Values.podMonitor.labels) | nindent 4 }}
spec:
  namespaceSelector:
    {{- with .Values.watchNamespace }}
    matchNames: [{{ quote . }}]
    {{- else }}
    any: true
    {{- end }}
  selector:
    matchLabels:
      {{- include "tilefleet.cacheSelector" . | nindent 6 }}
  podMetricsEndpoints:
    - port: tilefleet-admin
      {{- with .Values.podMonitor.interval }}
      interval: {{ . }}
      {{- end }}
      relabelings:
        - {action: replace, targetLabel: job, replacement: tilefleet-node}
        - {action: replace, targetLabel: cluster_namespace, sourceLabels: [__meta_kubernetes_namespace]}
        - {action: replace, targetLabel: tilefleet_cluster, sourceLabels: [__meta_kubernetes_pod_label_tilefleet_dev_cluster]}
        - {action: replace, targetLabel: pool, sourceLabels: [__meta_kubernetes_pod_label_tilefleet_dev_pool]}
        - {action: replace, targetLabel: pod, sourceLabels: [__meta_kubernetes_pod_name]}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "tilefleet.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "tilefleet.labelsWith" (list . .Values.podMonitor.labels) | nindent 4 }}
spec:
  namespaceSelector:
    matchNames: [{{ .Release.Namespace | quote }}]
  selector:
    matchLabels:
      {{- include "tilefleet.selector" . | nindent 6 }}
  podMetricsEndpoints:
    - port: metrics
      {{- with .Values.podMonitor.interval }}
      interval: {{ . }}
      {{- end }}
      relabelings:
        - {action: replace, targetLabel: job, replacement: tilefleet-operator}
        - {action: replace, targetLabel: namespace, sourceLabels: [__meta_kubernetes_namespace]}
        - {action: replace, targetLabel: pod, sourceLabels: [__meta_kubernetes_pod_name]}
{{- end }}
