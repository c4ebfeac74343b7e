{{- /*
These are templates because Helm never upgrades a chart's crds/ folder. Helm refuses to install over an
object that is not the release's, so a definition that kubectl applied is left to kubectl.
*/}}
{{- if .Values.crds.install }}
{{- range $path, $_ := .Files.Glob "definitions/*.yaml" }}
{{- $definition := $.Files.Get $path | fromYaml }}
{{- $live := lookup $definition.apiVersion $definition.kind "" $definition.metadata.name }}
{{- $release := dig "metadata" "annotations" "meta.helm.sh/release-name" "" $live }}
{{- $namespace := dig "metadata" "annotations" "meta.helm.sh/release-namespace" "" $live }}
{{- if or (not $live) (and (eq $release $.Release.Name) (eq $namespace $.Release.Namespace)) }}
{{- $_ := set $definition.metadata "annotations" (dict "helm.sh/resource-policy" "keep") }}
{{- $_ := set $definition.metadata "labels" (include "tilefleet.labels" $ | fromYaml) }}
---
{{ toYaml $definition }}
{{- end }}
{{- end }}
{{- end }}
