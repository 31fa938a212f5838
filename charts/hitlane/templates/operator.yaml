apiVersion: apps/v1
kind: Deployment
metadata:
  name: hitlane-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "hitlane.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicas }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {{- include "hitlane.operatorSelector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "hitlane.operatorSelector" . | nindent 8 }}
        {{- with .Values.podLabels }}{{ toYaml . | nindent 8 }}{{ end }}
      annotations: {{- toYaml .Values.podAnnotations | nindent 8 }}
    spec:
      serviceAccountName: hitlane-operator
      {{- include "hitlane.pullSecrets" . | nindent 6 }}
      {{- include "hitlane.spread" (include "hitlane.operatorSelector" .) | nindent 6 }}
      nodeSelector: {{- toYaml .Values.nodeSelector | nindent 8 }}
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
            - {name: webhook, containerPort: 9443}
            - {name: admin, containerPort: 9090}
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
