# A stand-in for your ingress and its visitors.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: visitors
spec:
  selector:
    matchLabels: {app: visitors}
  template:
    metadata:
      labels: {app: visitors}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: curl
          # Used for its curl.
          image: docker.io/library/nginx:1.30.4
          # About 50 requests a second over 2,000 objects.
          command:
            - bash
            - -c
            - |
              # The image is stopped with SIGQUIT.
              trap exit TERM QUIT
              while true; do
                urls=$(shuf -r -n 50 -i 1-2000 | sed 's|^|http://shop/objects/|')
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
