{{- $namespaces := list .Release.Namespace }}
{{- range .Values.gateways }}
{{- $namespaces = append $namespaces (.namespace | default $.Release.Namespace) }}
{{- end }}
{{- range uniq $namespaces }}
---
# The operator writes ca.crt into every ConfigMap of this name.
apiVersion: v1
kind: ConfigMap
metadata:
  name: hitlane-ca
  namespace: {{ . | quote }}
  labels: {{- include "hitlane.labels" $ | nindent 4 }}
{{- end }}
