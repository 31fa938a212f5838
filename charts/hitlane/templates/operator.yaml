{{- /* `helm upgrade --reuse-values` brings no defaults for values that are new. */}}
{{- $webhook := (.Values.ports).webhook | default 9443 | int }}
{{- $admin := (.Values.ports).admin | default 9090 | int }}
{{- if ne (list $webhook $admin 18000 5353 | uniq | len) 4 }}
{{- fail "ports.webhook and ports.admin must differ from each other, from 18000 and from 5353" }}
{{- end }}
{{- /* The API server has no mesh identity, so a mesh that demands one would shut it out of the webhook. */}}
{{- $labels := dict "sidecar.istio.io/inject" "false" "istio.io/dataplane-mode" "none" }}
{{- $annotations := dict "linkerd.io/inject" "disabled" -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: hitlane-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "hitlane.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicas }}
  strategy:
    {{- if .Values.hostNetwork }}
    # A new pod may find no node with its ports free until an old one has gone.
    rollingUpdate: {maxUnavailable: 1, maxSurge: 0}
    {{- else }}
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
    {{- end }}
  selector:
    matchLabels: {{- include "hitlane.operatorSelector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "hitlane.operatorSelector" . | nindent 8 }}
        {{- merge (dict) (.Values.podLabels | default dict) $labels | toYaml | nindent 8 }}
      annotations: {{- merge (dict) (.Values.podAnnotations | default dict) $annotations | toYaml | nindent 8 }}
    spec:
      serviceAccountName: hitlane-operator
      {{- if .Values.hostNetwork }}
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      {{- end }}
      {{- include "hitlane.pullSecrets" . | nindent 6 }}
      {{- include "hitlane.spread" (include "hitlane.operatorSelector" .) | nindent 6 }}
      {{- include "hitlane.nodeSelector" .Values.nodeSelector | nindent 6 }}
      tolerations: {{- toYaml .Values.tolerations | nindent 8 }}
      affinity: {{- toYaml .Values.affinity | nindent 8 }}
      {{- with .Values.priorityClassName }}
      priorityClassName: {{ . | quote }}
      {{- end }}
      containers:
        - name: operator
          image: {{ include "hitlane.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [/usr/local/bin/hitlane-operator]
          args:
            - --log-format={{ .Values.logFormat }}
            - --log-level={{ .Values.logLevel }}
            - --webhook-port={{ $webhook }}
            - --admin-port={{ $admin }}
            - --ca-lifetime={{ .Values.certificates.caLifetime }}
            - --certificate-lifetime={{ .Values.certificates.lifetime }}
            - {{ print "--sidecar-image=" (include "hitlane.image" .) | quote }}
            - --sidecar-pull-policy={{ .Values.image.pullPolicy }}
            - {{ print "--sidecar-resources=" (toJson .Values.sidecar.resources) | quote }}
            {{- range .Values.image.pullSecrets }}
            - {{ print "--sidecar-pull-secret=" . | quote }}
            {{- end }}
            {{- if .Values.sidecar.accessLog }}
            - --sidecar-access-log
            {{- end }}
            {{- if include "hitlane.managed" . }}
            - --managed
            {{- if .Capabilities.APIVersions.Has "security.openshift.io/v1" }}
            - --assigned-users
            {{- end }}
            {{- end }}
            {{- if .Values.dns.enabled }}
            - --dns-port=5353
            - --dns-suffix={{ .Values.dns.suffix }}
            {{- end }}
          env:
            - {name: POD_NAMESPACE, valueFrom: {fieldRef: {fieldPath: metadata.namespace}}}
            - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
          ports:
            - {name: xds, containerPort: 18000}
            - {name: webhook, containerPort: {{ $webhook }}}
            - {name: admin, containerPort: {{ $admin }}}
          startupProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 1
            failureThreshold: 600
          # A hung replica must be out of the Service by the time its clients give up on it, at 15 s.
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            timeoutSeconds: 4
          livenessProbe:
            httpGet: {path: /livez, port: admin}
            timeoutSeconds: 5
            failureThreshold: 6
          resources: {{- toYaml .Values.resources | nindent 12 }}
          securityContext: {{- include "hitlane.securityContext" . | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - {name: token, mountPath: /var/run/secrets/hitlane.dev, readOnly: true}
      volumes: {{- include "hitlane.tokenVolume" . | nindent 8 }}
---
apiVersion: v1
kind: Service
metadata:
  name: hitlane-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "hitlane.labels" . | nindent 4 }}
spec:
  selector: {{- include "hitlane.operatorSelector" . | nindent 4 }}
  ports:
    - {name: xds, port: 18000, targetPort: xds}
    - {name: webhook, port: 443, targetPort: webhook}
{{- if gt (int .Values.replicas) 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: hitlane-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "hitlane.labels" . | nindent 4 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "hitlane.operatorSelector" . | nindent 6 }}
{{- end }}
