{{- $role := empty .Values.watchNamespace | ternary "ClusterRole" "Role" -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "tilefleet.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "tilefleet.labels" . | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $role }}
metadata:
  name: {{ include "tilefleet.name" . }}
  {{- with .Values.watchNamespace }}
  namespace: {{ . | quote }}
  {{- end }}
  labels:
    {{- include "tilefleet.labels" . | nindent 4 }}
rules:
  - apiGroups: [tilefleet.dev]
    resources: [tilecacheclusters]
    verbs: [list, watch]
  - apiGroups: [tilefleet.dev]
    resources: [tilecachetasks]
    verbs: [get, list, watch, delete]
  - apiGroups: [tilefleet.dev]
    resources: [tilecacheclusters/status, tilecachetasks/status]
    verbs: [patch]
  # For blockOwnerDeletion in owner references. The operator sets no finalizers.
  - apiGroups: [tilefleet.dev]
    resources: [tilecacheclusters/finalizers]
    verbs: [update]
  - apiGroups: [apps]
    resources: [statefulsets]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [""]
    resources: [configmaps, services]
    verbs: [get, list, watch, create, patch]
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    verbs: [get, list, watch, create, patch]
  # Each cluster's token.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, create]
  # Pods are created only as dry runs, to try a template before it replaces a working one.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch, create]
  # To give a running pool volume claims, within its disruption budget.
  - apiGroups: [""]
    resources: [pods/eviction]
    verbs: [create]
  # To expand the claims of a pool whose disk grows.
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [list, patch]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $role }}Binding
metadata:
  name: {{ include "tilefleet.name" . }}
  {{- with .Values.watchNamespace }}
  namespace: {{ . | quote }}
  {{- end }}
  labels:
    {{- include "tilefleet.labels" . | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $role }}
  name: {{ include "tilefleet.name" . }}
subjects:
  - kind: ServiceAccount
    name: {{ include "tilefleet.name" . }}
    namespace: {{ .Release.Namespace | quote }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ include "tilefleet.name" . }}-lease
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "tilefleet.labels" . | nindent 4 }}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, create, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ include "tilefleet.name" . }}-lease
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "tilefleet.labels" . | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: {{ include "tilefleet.name" . }}-lease
subjects:
  - kind: ServiceAccount
    name: {{ include "tilefleet.name" . }}
    namespace: {{ .Release.Namespace | quote }}
