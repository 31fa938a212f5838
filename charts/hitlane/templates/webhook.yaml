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
  # It changes and refuses nothing. A warning about a pod would reach only the controller that makes it.
  - name: warn.hitlane.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    failurePolicy: Ignore
    timeoutSeconds: 2
    matchConditions:
      - name: mentions-hitlane
        expression: |
          [object, has(object.spec.jobTemplate) ? object.spec.jobTemplate.spec.template : object.spec.template].exists(it,
            has(it.metadata) && (
              has(it.metadata.annotations) && it.metadata.annotations.exists(name, name.startsWith('hitlane')) ||
              has(it.metadata.labels) && it.metadata.labels.exists(name, name.startsWith('hitlane.dev/i'))))
    rules:
      - apiGroups: [apps, batch]
        apiVersions: [v1]
        resources: [deployments, statefulsets, daemonsets, jobs, cronjobs]
        operations: [CREATE, UPDATE]
        scope: Namespaced
    clientConfig:
      service: {name: hitlane-operator, namespace: {{ .Release.Namespace | quote }}, path: /warn}
