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
