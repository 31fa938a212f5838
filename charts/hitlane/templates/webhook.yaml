apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: hitlane-operator
  labels: {{- include "hitlane.labels" . | nindent 4 }}
webhooks:
  - name: inject.hitlane.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    # A labelled pod never starts without its sidecar, and no other pod depends on the operator.
    failurePolicy: Fail
    objectSelector:
      matchLabels: {hitlane.dev/inject: "true"}
    timeoutSeconds: 10
    rules:
      - apiGroups: [""]
        apiVersions: [v1]
        resources: [pods]
        operations: [CREATE]
        scope: Namespaced
    # The operator writes caBundle. With none here, every render is the same.
    clientConfig:
      service: {name: hitlane-operator, namespace: {{ .Release.Namespace | quote }}, path: /inject}
