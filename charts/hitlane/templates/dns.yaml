{{- if .Values.dns.enabled }}
apiVersion: v1
kind: Service
metadata:
  name: hitlane-dns
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "hitlane.labels" . | nindent 4 }}
spec:
  {{- with .Values.dns.clusterIP }}
  clusterIP: {{ . | quote }}
  {{- end }}
  selector: {{- include "hitlane.operatorSelector" . | nindent 4 }}
  ports:
    - {name: dns, port: 53, targetPort: 5353, protocol: UDP}
    - {name: dns-tcp, port: 53, targetPort: 5353, protocol: TCP}
{{- end }}
