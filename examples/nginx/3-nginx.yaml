# Three stock nginx caches. Hitlane needs `add_header X-Cache`, and for fill three `include`s, one
# label and one annotation.
apiVersion: v1
kind: ConfigMap
metadata:
  name: nginx
data:
  nginx.conf: |
    pid /cache/nginx.pid;
    events {}
    http {
      client_body_temp_path /cache/body;
      proxy_temp_path /cache/proxy;
      fastcgi_temp_path /cache/fastcgi;
      scgi_temp_path /cache/scgi;
      uwsgi_temp_path /cache/uwsgi;
      access_log off;
      proxy_cache_path /cache/objects keys_zone=objects:4m max_size=64m inactive=1h;

      include /etc/hitlane/hitlane-http.conf;

      # nginx resolves this name once, when it starts.
      upstream origin {
        server origin;
        keepalive 16;
      }

      server {
        listen 8080;
        proxy_cache objects;
        proxy_cache_key $host$request_uri;
        include /etc/hitlane/hitlane-server.conf;

        location / {
          proxy_pass http://origin;
          proxy_http_version 1.1;
          proxy_set_header Connection "";
          proxy_set_header Host $host;

          proxy_cache_lock on;
          add_header X-Cache $upstream_cache_status always;
          include /etc/hitlane/hitlane-location.conf;
        }
      }
    }
---
# A StatefulSet needs a Service. Hitlane does not route through it.
apiVersion: v1
kind: Service
metadata:
  name: nginx
spec:
  clusterIP: None
  selector: {app: nginx}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: nginx
spec:
  replicas: 3
  serviceName: nginx
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: nginx}
  template:
    metadata:
      labels:
        app: nginx
        hitlane.dev/inject: "true"
      annotations:
        hitlane.dev/fill: nginx
    spec:
      # A terminating pod has this long to hand its objects over.
      terminationGracePeriodSeconds: 45
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: nginx
          image: docker.io/library/nginx:1.30.4
          command: [nginx, -e, stderr, -c, /config/nginx.conf, -g, daemon off;]
          ports:
            - {name: http, containerPort: 8080}
          readinessProbe:
            tcpSocket: {port: http}
            periodSeconds: 2
          resources:
            requests: {cpu: 20m, memory: 32Mi}
            limits: {memory: 128Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /config}
            - {name: cache, mountPath: /cache}
      volumes:
        - {name: config, configMap: {name: nginx}}
        - {name: cache, emptyDir: {}}
