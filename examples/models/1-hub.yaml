# A stand-in for a model hub. Like most, it redirects each download to a blob store, with a signature
# that is new each time. Its one file has 40 MiB.
apiVersion: v1
kind: Service
metadata:
  name: hub
spec:
  selector: {app: hub}
  ports:
    - {name: http, port: 80, targetPort: http}
---
apiVersion: v1
kind: Service
metadata:
  name: blobs
spec:
  selector: {app: hub}
  ports:
    - {name: http, port: 80, targetPort: http}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: hub
data:
  nginx.conf: |
    pid /tmp/nginx.pid;
    events {}
    http {
      client_body_temp_path /tmp/body;
      proxy_temp_path /tmp/proxy;
      fastcgi_temp_path /tmp/fastcgi;
      scgi_temp_path /tmp/scgi;
      uwsgi_temp_path /tmp/uwsgi;
      log_format sent "$host $uri $body_bytes_sent";
      access_log /dev/stdout sent;

      server {
        listen 8080;
        server_name hub;
        location ~ /resolve/[^/]+/model.bin$ {
          add_header X-Repo-Commit 1111111111111111111111111111111111111111;
          add_header X-Linked-Etag '"2222222222222222222222222222222222222222"';
          add_header X-Linked-Size 41943040;
          return 302 http://blobs/model.bin?signature=$request_id;
        }
      }

      server {
        listen 8080;
        server_name blobs;
        root /tmp;
        if ($arg_signature = "") {
          return 403;
        }
      }
    }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: hub
spec:
  selector:
    matchLabels: {app: hub}
  template:
    metadata:
      labels: {app: hub}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: nginx
          image: docker.io/library/nginx:1.30.4
          command:
            - sh
            - -c
            - |
              seq 10000000 20000000 | head -c 41943040 >/tmp/model.bin
              exec nginx -e stderr -c /config/nginx.conf -g 'daemon off;'
          ports:
            - {name: http, containerPort: 8080}
          readinessProbe:
            tcpSocket: {port: http}
            periodSeconds: 2
          resources:
            requests: {cpu: 10m, memory: 16Mi}
            limits: {memory: 128Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /config}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: hub}}
        - {name: tmp, emptyDir: {}}
