# A pull-through cache for large files. It passes requests to the hub, which decides who may have what,
# and turns the hub's redirects back to itself. Only the blobs are stored, in stripes.
apiVersion: v1
kind: ConfigMap
metadata:
  name: models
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
      proxy_cache_path /cache/objects keys_zone=objects:4m max_size=1g inactive=30d use_temp_path=off;
      sendfile on;

      include /stripes/hitlane-http.conf;

      # The signature stays out of the key. So whoever can reach the pool, and knows a blob's path,
      # can read a blob that is stored.
      map $request_uri $unsigned {
        ~^([^?]*) $1;
      }

      server {
        listen 8080;
        proxy_http_version 1.1;
        proxy_cache_key $unsigned$hitlane_stripe;
        include /stripes/hitlane-server.conf;

        location / {
          proxy_pass http://hub;
          proxy_redirect http://blobs/ http://$http_host/blobs/;
        }

        location /blobs/ {
          proxy_pass http://blobs/;
          # A blob store refuses a request that has both a signature and the hub's token.
          proxy_set_header Authorization "";

          proxy_cache objects;
          proxy_cache_valid 200 206 30d;
          proxy_ignore_headers Cache-Control Expires Set-Cookie;
          proxy_cache_lock on;
          proxy_cache_lock_timeout 1m;
          proxy_cache_lock_age 1m;
          add_header X-Cache $upstream_cache_status always;
          include /stripes/hitlane-location.conf;
        }
      }
    }
---
# A StatefulSet needs a Service. Hitlane does not route through it.
apiVersion: v1
kind: Service
metadata:
  name: models
spec:
  clusterIP: None
  selector: {app: models}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: models
spec:
  replicas: 3
  serviceName: models
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: models}
  template:
    metadata:
      labels:
        app: models
    spec:
      # Longer than the preStop hook below.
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
          lifecycle:
            # A terminating pod hands its keys over for as long as it still serves.
            preStop:
              exec: {command: [sleep, "35"]}
          resources:
            requests: {cpu: 20m, memory: 32Mi}
            limits: {memory: 128Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /config}
            - {name: stripes, mountPath: /stripes}
            - {name: cache, mountPath: /cache}
      volumes:
        - {name: config, configMap: {name: models}}
        - {name: stripes, configMap: {name: models-stripes}}
        - {name: cache, emptyDir: {}}
