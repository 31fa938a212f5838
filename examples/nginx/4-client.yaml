# An application that reaches the pool as its HTTP proxy, so that its URLs need no change.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: nginx-client
spec:
  selector:
    matchLabels: {app: nginx-client}
  template:
    metadata:
      labels:
        app: nginx-client
        hitlane.dev/inject: "true"
      annotations:
        hitlane.dev/pools: nginx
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
            - {name: http_proxy, value: "http://127.0.0.1:15080"}
          command:
            - bash
            - -c
            - |
              # The image is stopped with SIGQUIT.
              trap exit TERM QUIT
              while true; do
                curl --silent --show-error --fail --max-time 10 'http://origin/objects/[1-50]' >/dev/null
                sleep 1
              done
          resources:
            requests: {cpu: 10m, memory: 16Mi}
            limits: {memory: 64Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
