# An application that uses the pool. The label and the annotation are all that it needs: its pods
# get a sidecar, and the pool is at 127.0.0.1:15080.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: client
spec:
  replicas: 2
  selector:
    matchLabels: {app: client}
  template:
    metadata:
      labels:
        app: client
        hitlane.dev/inject: "true"
      annotations:
        hitlane.dev/pools: varnish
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
          # About 50 requests a second over 2,000 objects: more than one Varnish pod holds.
          command:
            - bash
            - -c
            - |
              # The image is stopped with SIGQUIT.
              trap exit TERM QUIT
              while true; do
                urls=$(shuf -r -n 50 -i 1-2000 | sed 's|^|http://127.0.0.1:15080/objects/|')
                curl --silent --show-error --fail --max-time 10 $urls >/dev/null
                sleep 1
              done
          resources:
            requests: {cpu: 10m, memory: 16Mi}
            limits: {memory: 64Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
