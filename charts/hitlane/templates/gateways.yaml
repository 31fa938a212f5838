{{- range $entry := .Values.gateways }}
{{- /* Key by key, since `merge` would not let an entry's 0, false or [] override a default. */}}
{{- $g := deepCopy $.Values.gatewayDefaults }}
{{- range $key, $value := $entry }}{{ $_ := set $g $key $value }}{{ end }}
{{- $namespace := $g.namespace | default $.Release.Namespace }}
{{- $any := ternary "[::]" "0.0.0.0" $g.ipv6 }}
{{- $selector := printf "app.kubernetes.io/name: hitlane\napp.kubernetes.io/component: gateway\nhitlane.dev/gateway: %q" $g.name }}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $g.name | quote }}
  namespace: {{ $namespace | quote }}
  labels: {{- include "hitlane.labels" $ | nindent 4 }}
automountServiceAccountToken: false
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $g.name | quote }}
  namespace: {{ $namespace | quote }}
  labels: {{- include "hitlane.labels" $ | nindent 4 }}
spec:
  replicas: {{ $g.replicas }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {{- $selector | nindent 6 }}
  template:
    metadata:
      labels: {{- $selector | nindent 8 }}
      annotations: {{- toYaml $g.podAnnotations | nindent 8 }}
    spec:
      serviceAccountName: {{ $g.name | quote }}
      # The drain's delay and its timeout, with a margin.
      terminationGracePeriodSeconds: 35
      {{- include "hitlane.pullSecrets" $ | nindent 6 }}
      {{- include "hitlane.spread" $selector | nindent 6 }}
      {{- include "hitlane.nodeSelector" $g.nodeSelector | nindent 6 }}
      tolerations: {{- toYaml $g.tolerations | nindent 8 }}
      containers:
        - name: gateway
          image: {{ include "hitlane.image" $ | quote }}
          imagePullPolicy: {{ $.Values.image.pullPolicy }}
          command: [/usr/local/bin/hitlane-sidecar]
          args:
            - --gateway
            - --operator=https://hitlane-operator.{{ $.Release.Namespace }}.svc:18000
            - --ca-file=/etc/hitlane/ca.crt
            - --token-file=/var/run/secrets/hitlane.dev/token
            - --pool={{ $namespace }}/{{ $g.pool }}
            - --listen={{ $any }}:8080
            - --admin={{ $any }}:15079
            - --threads={{ int $g.threads }}
            - --max-connections={{ int $g.maxConnections }}
            - --state-dir=/var/run/hitlane-state
            - --drain-delay=5s
            - --drain-timeout=25s
            - --log-format={{ $.Values.logFormat }}
            {{- range $g.purgeFrom }}
            - {{ print "--purge-from=" . | quote }}
            {{- end }}
            {{- if $g.accessLog }}
            - --access-log
            {{- end }}
          env:
            - {name: HITLANE_CLIENT_ID, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - name: HITLANE_ZONE
              valueFrom: {fieldRef: {fieldPath: "metadata.annotations['hitlane.dev/zone']"}}
          ports:
            - {name: http, containerPort: 8080}
            - {name: hitlane-metrics, containerPort: 15079}
          readinessProbe:
            httpGet: {path: /readyz, port: hitlane-metrics}
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /livez, port: hitlane-metrics}
            timeoutSeconds: 5
            failureThreshold: 6
          resources: {{- toYaml $g.resources | nindent 12 }}
          securityContext: {{- include "hitlane.securityContext" $ | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - {name: token, mountPath: /var/run/secrets/hitlane.dev, readOnly: true}
            - {name: ca, mountPath: /etc/hitlane, readOnly: true}
            - {name: state, mountPath: /var/run/hitlane-state}
      volumes:
        - {name: state, emptyDir: {medium: Memory}}
        {{- include "hitlane.tokenVolume" $ | nindent 8 }}
        # Naming the key holds the pod back until the operator has written it.
        - name: ca
          configMap:
            name: hitlane-ca
            items: [{key: ca.crt, path: ca.crt}]
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $g.name | quote }}
  namespace: {{ $namespace | quote }}
  labels: {{- include "hitlane.labels" $ | nindent 4 }}
  annotations: {{- toYaml $g.serviceAnnotations | nindent 4 }}
spec:
  type: {{ $g.serviceType }}
  {{- if $g.ipv6 }}
  ipFamilyPolicy: PreferDualStack
  {{- end }}
  selector: {{- $selector | nindent 4 }}
  ports:
    - {name: http, port: {{ $g.port }}, targetPort: http}
{{- if gt (int $g.replicas) 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $g.name | quote }}
  namespace: {{ $namespace | quote }}
  labels: {{- include "hitlane.labels" $ | nindent 4 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- $selector | nindent 6 }}
{{- end }}
{{- end }}
