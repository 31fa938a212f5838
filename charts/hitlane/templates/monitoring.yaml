{{- with .Values.monitoring.podMonitor }}
{{- if .enabled }}
{{- $monitors := list
  (dict "name" "operator" "port" "admin" "labels" (include "hitlane.operatorSelector" $))
  (dict "name" "sidecars" "port" "hitlane-metrics" "labels" "hitlane.dev/inject: \"true\"")
  (dict "name" "manual-sidecars" "port" "hitlane-metrics" "labels" "hitlane.dev/inject: manual")
  (dict "name" "caches" "port" "hitlane-metrics" "labels" "app.kubernetes.io/name: hitlane\napp.kubernetes.io/component: cache")
  (dict "name" "gateways" "port" "hitlane-metrics" "labels" "app.kubernetes.io/name: hitlane\napp.kubernetes.io/component: gateway") }}
{{- $settings := . }}
{{- range $monitors }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: hitlane-{{ .name }}
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "hitlane.labels" $ | nindent 4 }}
    {{- with $settings.labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  namespaceSelector: {any: true}
  selector:
    matchLabels: {{- .labels | nindent 6 }}
  podMetricsEndpoints:
    - port: {{ .port }}
      interval: {{ $settings.interval }}
      {{- if eq .name "operator" }}
      # The operator labels a pool's series with the pool's namespace, not with its own.
      honorLabels: true
      {{- end }}
{{- end }}
{{- end }}
{{- end }}
{{- with .Values.monitoring.rules }}
{{- if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: hitlane
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "hitlane.labels" $ | nindent 4 }}
    {{- with .labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec: {{- $.Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- end }}
{{- with .Values.monitoring.dashboard }}
{{- if .enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: hitlane-dashboard
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "hitlane.labels" $ | nindent 4 }}
    {{- with .labels }}{{ toYaml . | nindent 4 }}{{ end }}
data:
  hitlane.json: | {{- $.Files.Get "files/dashboard.json" | nindent 4 }}
{{- end }}
{{- end }}
