{{- define "tilefleet.name" -}}
{{- if contains "tilefleet" .Release.Name -}}
{{ .Release.Name | trunc 54 | trimSuffix "-" }}-operator
{{- else -}}
{{ .Release.Name | trunc 44 | trimSuffix "-" }}-tilefleet-operator
{{- end -}}
{{- end }}

{{- define "tilefleet.selector" -}}
app.kubernetes.io/name: tilefleet
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/component: operator
{{- end }}

{{- define "tilefleet.labels" -}}
{{ include "tilefleet.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end }}

{{- define "tilefleet.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- /* Takes the root and the user's labels. The chart's own win, since selectors rely on them. */}}
{{- define "tilefleet.labelsWith" -}}
{{ merge (include "tilefleet.labels" (first .) | fromYaml) (last . | default dict) | toYaml }}
{{- end }}

{{- /* The labels that the operator gives every cache pod. */}}
{{- define "tilefleet.cacheSelector" -}}
app.kubernetes.io/name: tilefleet
app.kubernetes.io/component: cache
{{- end }}

{{- /* The start of the names of objects that are not about the operator alone. */}}
{{- define "tilefleet.prefix" -}}
{{ include "tilefleet.name" . | trimSuffix "-operator" }}
{{- end }}
