{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "tilefleet.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "tilefleet.labels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels:
      {{- include "tilefleet.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  {{- /* A rule with an empty `from` would let everyone in. */}}
  {{- with .Values.networkPolicy.prometheus }}
  ingress:
    - ports: [{port: 7879, protocol: TCP}]
      from:
        {{- toYaml . | nindent 8 }}
  {{- end }}
{{- range $namespace := .Values.networkPolicy.cacheNamespaces }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "tilefleet.prefix" $ }}-nodes
  namespace: {{ quote $namespace }}
  labels:
    {{- include "tilefleet.labels" $ | nindent 4 }}
spec:
  podSelector:
    matchLabels:
      {{- include "tilefleet.cacheSelector" $ | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 7878, protocol: TCP}]
    - ports: [{port: 7879, protocol: TCP}]
      from:
        - podSelector:
            matchLabels:
              {{- include "tilefleet.cacheSelector" $ | nindent 14 }}
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: {{ $.Release.Namespace | quote }}
          podSelector:
            matchLabels:
              {{- include "tilefleet.selector" $ | nindent 14 }}
        {{- with $.Values.networkPolicy.prometheus }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
{{- end }}
{{- end }}
