//! The usual stack, with nginx pods that purge and have a volume each in place of Varnish.

use std::fs;

use anyhow::{Context, Result};
use hitlane_e2e::{Scenario, Stack, manifests, testbed::Fetch};
use serde_json::json;

use crate::volumes::Volumes;

/// A member says 503 to purges while its volume has the file `busy`, and fails its probe for `unready`.
const NGINX: &str = "
load_module /usr/lib/nginx/modules/ngx_http_cache_purge_module.so;
pid /cache/nginx.pid;
events {}
http {
  client_body_temp_path /cache/body; proxy_temp_path /cache/proxy; fastcgi_temp_path /cache/fastcgi;
  scgi_temp_path /cache/scgi; uwsgi_temp_path /cache/uwsgi;
  access_log off;
  proxy_cache_path /cache/objects keys_zone=objects:4m inactive=1h;
  server {
    listen 8080;
    location = /ready { if (-f /cache/unready) { return 503; } return 200; }
    location = /purge { internal; if (-f /cache/busy) { return 503; } proxy_cache_purge objects $request_uri; }
    location / {
      if ($request_method = PURGE) { rewrite ^ /purge last; }
      proxy_cache objects;
      proxy_cache_key $request_uri;
      proxy_pass http://origin;
      add_header X-Cache $upstream_cache_status always;
    }
  }
}";

pub struct Shop<'a> {
    pub stack: Stack,
    volumes: Volumes<'a>,
}

impl<'a> Shop<'a> {
    pub fn start(s: &'a Scenario, members: usize) -> Result<Self> {
        let volumes = Volumes::make(s, "cache-varnish", members)?;
        let mut objects = manifests::varnish(members, 1, 0)?;
        objects[0]["data"] = json!({"nginx.conf": NGINX});
        let claim = json!({"accessModes": ["ReadWriteOnce"], "storageClassName": "", "resources": {"requests": {"storage": "1Gi"}}});
        objects[2]["spec"]["volumeClaimTemplates"] =
            json!([{"metadata": {"name": "cache"}, "spec": claim}]);
        let cache = &mut objects[2]["spec"]["template"]["spec"]["containers"][0];
        cache["command"] = json!(["nginx", "-e", "stderr", "-c", "/config/nginx.conf"]);
        cache["args"] = json!(["-g", "daemon off;"]);
        cache["volumeMounts"] = json!([{"name": "config", "mountPath": "/config"}, {"name": "cache", "mountPath": "/cache"}]);
        cache["readinessProbe"] = json!({"httpGet": {"port": "http", "path": "/ready"}, "periodSeconds": 1, "timeoutSeconds": 10});
        s.apply(&[&manifests::origin()[..], &objects].concat())?;
        s.ready_pods("app=varnish", members)?;
        let mut pool = manifests::pool_of("varnish");
        pool["spec"]["purge"] = json!({"acceptQueued": true});
        s.apply(&[pool, manifests::clients("client", 2, "varnish")])?;
        let stack = Stack::find(s, members, 2)?;
        Ok(Self { stack, volumes })
    }

    /// Makes or removes a file on a member's volume.
    pub fn set(&self, member: usize, file: &str, is_there: bool) -> Result<()> {
        let path = self.volumes.1.path().join(format!("{member}/{file}"));
        match is_there {
            true => Ok(fs::write(path, "")?),
            false => Ok(fs::remove_file(path)?),
        }
    }

    /// An object that this member owns, and now holds.
    pub fn object_of(&self, member: &str) -> Result<u64> {
        let answers = self.stack.clients[0].fetch_all((0..40).map(Fetch::object))?;
        let place = answers.iter().position(|it| it.server() == Some(member));
        Ok(place.context("it owns none")? as u64)
    }
}
