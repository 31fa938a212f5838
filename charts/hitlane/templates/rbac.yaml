apiVersion: v1
kind: ServiceAccount
metadata:
  name: hitlane-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "hitlane.labels" . | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: hitlane-operator
  labels: {{- include "hitlane.labels" . | nindent 4 }}
rules:
  - apiGroups: [""]
    resources: [pods, nodes, limitranges]
    verbs: [list, watch]
  # patch: the annotation that carries the table through a backup.
  - apiGroups: [hitlane.dev]
    resources: [contentpools]
    verbs: [list, watch, patch]
  - apiGroups: [hitlane.dev]
    resources: [cacheservers]
    verbs: [list, watch, create, patch, delete]
  - apiGroups: [hitlane.dev]
    resources: [contentpools/status, cacheservers/status]
    verbs: [patch]
  - apiGroups: [""]
    resources: [events]
    verbs: [create]
  - apiGroups: [authentication.k8s.io]
    resources: [tokenreviews]
    verbs: [create]
  - apiGroups: [admissionregistration.k8s.io]
    resources: [mutatingwebhookconfigurations]
    resourceNames: [hitlane-operator]
    verbs: [list, watch, patch]
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [hitlane-ca]
    verbs: [list, watch, patch]
  {{- if include "hitlane.managed" . }}
  # The objects of spec.cache and spec.gateway, and the ConfigMap that spec.cache.config names.
  - apiGroups: [""]
    resources: [configmaps, services]
    verbs: [get, list, watch, create, patch, delete]
  # The key that lets a new gateway pod serve with no operator. This right reads no Secret.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [create]
  - apiGroups: [apps]
    resources: [deployments, replicasets, statefulsets]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    verbs: [get, list, watch, create, patch, delete]
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: hitlane-operator
  labels: {{- include "hitlane.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: hitlane-operator}
subjects:
  - {kind: ServiceAccount, name: hitlane-operator, namespace: {{ .Release.Namespace | quote }}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: hitlane-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "hitlane.labels" . | nindent 4 }}
rules:
  # The journals of purges. RBAC can limit these neither to a label nor to the start of a name.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [list, create, update, delete]
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [hitlane-ca]
    verbs: [watch]
  # RBAC cannot limit `create` to a name.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [hitlane-operator]
    verbs: [get, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: hitlane-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "hitlane.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: hitlane-operator}
subjects:
  - {kind: ServiceAccount, name: hitlane-operator, namespace: {{ .Release.Namespace | quote }}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: hitlane-view
  labels:
    {{- include "hitlane.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [hitlane.dev]
    resources: [contentpools, cacheservers]
    verbs: [get, list, watch]
  # For kubectl hitlane to see whether the operator runs.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [hitlane-operator]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: hitlane-edit
  labels:
    {{- include "hitlane.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [hitlane.dev]
    resources: [contentpools, cacheservers]
    verbs: [get, list, watch, create, update, patch, delete, deletecollection]
  - apiGroups: [hitlane.dev]
    resources: [contentpools/scale]
    verbs: [get, update, patch]
