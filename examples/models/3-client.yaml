# An application that has its sidecar for the hub.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: models-client
spec:
  selector:
    matchLabels: {app: models-client}
  template:
    metadata:
      labels:
        app: models-client
        hitlane.dev/inject: "true"
      annotations:
        hitlane.dev/pools: models
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: client
          # Used for its curl.
          image: docker.io/library/nginx:1.30.4
          env:
            - {name: HF_ENDPOINT, value: "http://127.0.0.1:15080"}
          command:
            - bash
            - -c
            - |
              # The image is stopped with SIGQUIT.
              trap exit TERM QUIT
              while true; do
                curl --silent --show-error --fail --location --max-time 60 "$HF_ENDPOINT/acme/tiny/resolve/main/model.bin" >/dev/null
                sleep 5
              done
          resources:
            requests: {cpu: 10m, memory: 16Mi}
            limits: {memory: 64Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
