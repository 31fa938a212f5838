# Four stock Varnish pods. For fill, they have one `include`, one label and one annotation.
apiVersion: v1
kind: ConfigMap
metadata:
  name: varnish
data:
  default.vcl: |
    vcl 4.1;

    import std;

    backend origin {
      .host = "origin";
      .port = "80";
    }

    include "/etc/hitlane/hitlane.vcl";

    # Purges come from sidecars, so from pod addresses. Narrow this to your pod network.
    acl purgers {
      "10.0.0.0"/8;
      "100.64.0.0"/10;
      "172.16.0.0"/12;
      "192.168.0.0"/16;
      "fc00::"/7;
    }

    sub vcl_recv {
      if (req.method == "PURGE" || req.method == "BAN") {
        if (client.ip !~ purgers) {
          return (synth(403));
        }
        # PURGE drops one URL.
        if (req.method == "PURGE") {
          return (purge);
        }
        # BAN drops every URL that matches the regular expression in X-Ban-Url.
        if (req.http.X-Ban-Url && std.ban("obj.http.X-Url ~ " + req.http.X-Ban-Url)) { # Needs Varnish 7.1 or later.
          return (synth(200, "Banned"));
        }
        return (synth(400, "X-Ban-Url must hold a regular expression"));
      }
      if (req.http.Upgrade ~ "(?i)^websocket$") {
        return (pipe);
      }
    }

    sub vcl_pipe {
      if (req.http.Upgrade) {
        set bereq.http.Upgrade = req.http.Upgrade;
        set bereq.http.Connection = req.http.Connection;
      }
    }

    # Bans that look only at the object are cleared in the background.
    sub vcl_backend_response {
      set beresp.http.X-Url = bereq.url;
    }

    sub vcl_deliver {
      unset resp.http.X-Url;
    }
---
# A plain Service, which a StatefulSet needs. Hitlane does not route through it.
apiVersion: v1
kind: Service
metadata:
  name: varnish
spec:
  selector: {app: varnish}
  ports:
    - {name: http, port: 80, targetPort: http}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: varnish
spec:
  replicas: 4
  serviceName: varnish
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: varnish}
  template:
    metadata:
      labels:
        app: varnish
        hitlane.dev/inject: "true"
      annotations:
        hitlane.dev/fill: varnish
    spec:
      # A terminating pod has this long to hand its objects over.
      terminationGracePeriodSeconds: 75
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: varnish
          image: docker.io/library/varnish:8.0.2
          command: [varnishd, -F, -f, /config/default.vcl, -n, /var/lib/varnish/run, -a, ":8080"]
          # Small, so that the client's objects do not fit in one pod. In a rolling restart one holds half of them.
          args: [-s, "malloc,20m", -p, vsl_space=4m, -p, thread_pool_min=10, -p, nuke_limit=100000]
          ports:
            - {name: http, containerPort: 8080}
          readinessProbe:
            tcpSocket: {port: http}
            periodSeconds: 2
          resources:
            requests: {cpu: 20m, memory: 64Mi}
            limits: {memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /config}
            - {name: work, mountPath: /var/lib/varnish}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: varnish}}
        - {name: work, emptyDir: {medium: Memory}}
        - {name: tmp, emptyDir: {}}
