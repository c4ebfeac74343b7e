{{- if .Values.prometheusRule.enabled }}
{{- $groups := list }}
{{- $unknown := .Values.prometheusRule.disabled | default list }}
{{- range $group := (.Files.Get "monitoring/alerts.yaml" | fromYaml).groups }}
  {{- $rules := list }}
  {{- range $rule := $group.rules }}
    {{- if has $rule.alert $unknown }}
      {{- $unknown = without $unknown $rule.alert }}
    {{- else }}
      {{- $_ := mergeOverwrite $rule.labels ($.Values.prometheusRule.alertLabels | default dict) }}
      {{- $rules = append $rules $rule }}
    {{- end }}
  {{- end }}
  {{- if $rules }}
    {{- $groups = append $groups (set $group "rules" $rules) }}
  {{- end }}
{{- end }}
{{- if $unknown }}
  {{- fail (printf "prometheusRule.disabled: there is no alert named %s" (join " or " $unknown)) }}
{{- end }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "tilefleet.prefix" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "tilefleet.labelsWith" (list . .Values.prometheusRule.labels) | nindent 4 }}
spec:
  groups:
    {{- toYaml $groups | nindent 4 }}
{{- end }}
