{{/* Names are fixed and not made from the release: a cluster has one Hitlane. */}}

{{- define "hitlane.labels" -}}
app.kubernetes.io/name: hitlane
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{- define "hitlane.operatorSelector" -}}
app.kubernetes.io/name: hitlane
app.kubernetes.io/component: operator
{{- end }}

{{- define "hitlane.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{/* Not empty if the operator runs tiers. `helm upgrade --reuse-values` brings no default. */}}
{{- define "hitlane.managed" -}}
{{- if dig "enabled" true (.Values.managed | default dict) }}yes{{ end }}
{{- end }}

{{- define "hitlane.pullSecrets" -}}
imagePullSecrets:
{{- range .Values.image.pullSecrets }}
  - name: {{ . | quote }}
{{- else }} []
{{- end }}
{{- end }}

{{/* Passes the `restricted` Pod Security level. The user is the image's. */}}
{{- define "hitlane.securityContext" -}}
allowPrivilegeEscalation: false
capabilities: {drop: [ALL]}
readOnlyRootFilesystem: true
runAsNonRoot: true
seccompProfile: {type: RuntimeDefault}
{{- end }}

{{/* Takes the selector's YAML. */}}
{{- define "hitlane.spread" -}}
{{- $selector := . -}}
topologySpreadConstraints:
{{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
  - maxSkew: 1
    topologyKey: {{ . }}
    whenUnsatisfiable: ScheduleAnyway
    matchLabelKeys: [pod-template-hash]
    labelSelector:
      matchLabels: {{- $selector | nindent 8 }}
{{- end }}
{{- end }}

{{- define "hitlane.tokenVolume" -}}
- name: token
  projected:
    sources:
      - serviceAccountToken: {path: token, audience: hitlane.dev, expirationSeconds: 3600}
{{- end }}

{{/* Takes the user's selector. */}}
{{- define "hitlane.nodeSelector" -}}
nodeSelector: {{- merge (dict) (. | default dict) (dict "kubernetes.io/os" "linux") | toYaml | nindent 2 }}
{{- end }}
