//! A namespace of its own for each test, and the evidence when the test fails.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::OnceLock;
use std::time::Instant;

use anyhow::{Result, bail, ensure};
use http::Method;
use serde_json::{Value, json};

use crate::{api, command, release, until};

/// A test's namespace. Kinds are named in the plural, as in `pods` and `contentpools`.
#[derive(Debug)]
pub struct Scenario {
    namespace: String,
}

impl Scenario {
    /// Runs `test` with Hitlane installed, in a new namespace that enforces the `restricted` Pod
    /// Security level. Only a test with `exclusive` in its path may disturb the operator, the release
    /// or the API server. It runs alone, and starts from a ready release with default values.
    pub fn run(name: &str, test: impl FnOnce(&Self) -> Result<()>) -> Result<()> {
        static INSTALLED: OnceLock<Result<()>> = OnceLock::new();
        let thread = std::thread::current();
        if thread.name().is_some_and(|test| test.contains("exclusive")) {
            release::restore()?;
        } else if let Err(error) = INSTALLED.get_or_init(release::restore) {
            bail!("{error:#}");
        }
        Self::create(name)?.run_and_remove(test)
    }

    fn create(name: &str) -> Result<Self> {
        // An earlier run's namespace may still be terminating.
        let namespace = format!("e2e-{name}-{:04x}", rand::random::<u16>());
        let labels = json!({"pod-security.kubernetes.io/enforce": "restricted"});
        let object = json!({"metadata": {"name": namespace, "labels": labels}});
        api::create("/api/v1/namespaces", &object)?;
        let scenario = Self { namespace };
        until("the namespace admits pods", || {
            scenario.get("serviceaccounts", "default")
        })?;
        Ok(scenario)
    }

    fn run_and_remove(self, test: impl FnOnce(&Self) -> Result<()>) -> Result<()> {
        let start = Instant::now();
        let outcome = catch_unwind(AssertUnwindSafe(|| test(&self)));
        println!("took {:.0?}", start.elapsed());
        if !matches!(outcome, Ok(Ok(()))) {
            self.print_state();
        }
        if std::env::var_os("HITLANE_E2E_KEEP").is_none() {
            self.remove();
        }
        outcome.unwrap_or_else(|panic| resume_unwind(panic))
    }

    fn print_state(&self) {
        let show = |namespace: &str, args: &[&str]| {
            let output = command::kubectl(namespace, args, "").unwrap_or_else(|e| format!("{e:#}"));
            println!("--- kubectl -n {namespace} {}\n{output}", args.join(" "));
        };
        for namespace in [self.namespace(), release::NAMESPACE] {
            show(
                namespace,
                &["get", "pods,contentpools,cacheservers", "-o", "wide"],
            );
            show(namespace, &["events", "--types=Warning"]);
            show(
                namespace,
                &[
                    "logs",
                    "-l",
                    "!none",
                    "--all-containers",
                    "--prefix",
                    "--tail=15",
                ],
            );
        }
        let conditions = "-o=jsonpath={range .items[*].status.conditions[*]}{@}{'\\n'}{end}";
        show(self.namespace(), &["get", "contentpools", conditions]);
    }

    /// Nothing waits for this. The pods get a second, so that they do not crowd the next test.
    fn remove(&self) {
        let namespace = format!("/api/v1/namespaces/{}", self.namespace);
        for path in [
            namespace.clone(),
            format!("{namespace}/pods?gracePeriodSeconds=1"),
        ] {
            // The test may have deleted the namespace itself.
            let _ = api::request(Method::DELETE, &path, Vec::new());
        }
    }

    /// The namespace's name.
    pub fn namespace(&self) -> &str {
        &self.namespace
    }

    /// Runs kubectl here. If it fails, the error holds what it printed.
    pub fn kubectl(&self, args: &[&str]) -> Result<String> {
        command::kubectl(&self.namespace, args, "")
    }

    /// Runs `kubectl apply` on YAML or JSON text.
    pub fn apply_text(&self, manifest: &str) -> Result<String> {
        command::kubectl(&self.namespace, &["apply", "-f", "-"], manifest)
    }

    /// Runs `kubectl apply` on objects, in order.
    pub fn apply(&self, objects: &[Value]) -> Result<()> {
        let list = json!({"apiVersion": "v1", "kind": "List", "items": objects});
        self.apply_text(&list.to_string()).map(drop)
    }

    /// One object.
    pub fn get(&self, kind: &str, name: &str) -> Result<Value> {
        api::get(&self.namespace, kind, name)
    }

    /// The objects that match a label selector, which may be empty, in order of name.
    pub fn list(&self, kind: &str, selector: &str) -> Result<Vec<Value>> {
        api::list(&self.namespace, kind, selector)
    }

    /// Applies a JSON merge patch.
    pub fn patch(&self, kind: &str, name: &str, patch: &Value) -> Result<()> {
        let path = format!("{}/{name}", api::collection(&self.namespace, kind)?);
        api::request(Method::PATCH, &path, serde_json::to_vec(patch)?).map(drop)
    }

    /// Merges `spec` into a ContentPool's.
    pub fn patch_pool(&self, name: &str, spec: Value) -> Result<()> {
        self.patch("contentpools", name, &json!({ "spec": spec }))
    }

    /// Merges `spec` into a CacheServer's.
    pub fn patch_member(&self, name: &str, spec: Value) -> Result<()> {
        self.patch("cacheservers", name, &json!({ "spec": spec }))
    }

    /// The pod as the API server would store it.
    pub fn dry_run(&self, pod: &Value) -> Result<Value> {
        api::create(
            &(api::collection(&self.namespace, "pods")? + "?dryRun=All"),
            pod,
        )
    }

    /// Waits until a pool's condition is of its current spec, has `state` as its status or its reason,
    /// and has `words` in its message.
    pub fn await_condition(&self, pool: &str, kind: &str, state: &str, words: &str) -> Result<()> {
        until(&format!("{kind} is {state}, and says {words:?}"), || {
            let pool = self.get("contentpools", pool)?;
            let condition = api::condition(&pool, kind);
            let message = condition["message"].as_str().unwrap_or_default();
            let has_state = condition["status"] == state || condition["reason"] == state;
            let is_current = condition["observedGeneration"] == pool["metadata"]["generation"];
            ensure!(
                has_state && is_current && message.contains(words),
                "{condition}"
            );
            Ok(())
        })
    }

    /// Starts to delete an object.
    pub fn delete(&self, kind: &str, name: &str) -> Result<()> {
        let path = format!("{}/{name}", api::collection(&self.namespace, kind)?);
        api::request(Method::DELETE, &path, Vec::new()).map(drop)
    }

    /// Sets a workload's replicas, without waiting.
    pub fn scale(&self, kind: &str, name: &str, replicas: usize) -> Result<()> {
        self.patch(kind, name, &json!({"spec": {"replicas": replicas}}))
    }

    /// Waits until exactly `count` pods match the selector and all are ready, and returns them.
    pub fn ready_pods(&self, selector: &str, count: usize) -> Result<Vec<Value>> {
        until(&format!("{count} pods with {selector} are ready"), || {
            let pods = self.list("pods", selector)?;
            let ready = pods.iter().filter(|pod| api::is_ready(pod)).count();
            ensure!(
                ready == count && pods.len() == count,
                "{ready} of {} are",
                pods.len()
            );
            Ok(pods)
        })
    }

    /// Waits until a member is in the given phase, and returns its CacheServer.
    pub fn await_phase(&self, member: &str, phase: &str) -> Result<Value> {
        until(&format!("{member} is {phase}"), || {
            let member = self.get("cacheservers", member)?;
            let status = &member["status"];
            ensure!(status["phase"] == phase, "its status is {status}");
            Ok(member)
        })
    }

    /// Restarts a workload, such as `statefulset/varnish`, and waits until every pod is replaced.
    pub fn roll(&self, workload: &str) -> Result<()> {
        self.kubectl(&["rollout", "restart", workload])?;
        self.kubectl(&["rollout", "status", workload, "--timeout=5m"])
            .map(drop)
    }

    /// Waits until a pool is Ready with exactly `count` members, all Active, and returns them.
    pub fn settled(&self, pool: &str, count: usize) -> Result<Vec<Value>> {
        until(
            &format!("the pool {pool} has settled on {count} members"),
            || {
                let mut members = self.list("cacheservers", "")?;
                members.retain(|member| member["spec"]["pool"] == pool);
                let phases: Vec<_> = members
                    .iter()
                    .map(|member| &member["status"]["phase"])
                    .collect();
                ensure!(
                    phases == vec!["Active"; count],
                    "the phases are {}",
                    json!(phases)
                );
                let pool = self.get("contentpools", pool)?;
                let status = &pool["status"];
                ensure!(
                    api::is_ready(&pool) && status["readyServers"] == count,
                    "status is {status}"
                );
                Ok(members)
            },
        )
    }
}
