{{- $namespaces := list .Release.Namespace }}
{{- range .Values.gateways }}
{{- $namespaces = append $namespaces (.namespace | default $.Release.Namespace) }}
{{- end }}
{{- range uniq $namespaces }}
{{- /* One that somebody else made, as for Envoy, serves as well, and Helm would refuse to take it. */}}
{{- $found := lookup "v1" "ConfigMap" . "hitlane-ca" }}
{{- if or (not $found) (eq (dig "metadata" "annotations" "meta.helm.sh/release-name" "" $found) $.Release.Name) }}
---
# The operator writes ca.crt into every ConfigMap of this name.
apiVersion: v1
kind: ConfigMap
metadata:
  name: hitlane-ca
  namespace: {{ . | quote }}
  labels: {{- include "hitlane.labels" $ | nindent 4 }}
{{- end }}
{{- end }}
