//! Handles on the pods that run `hitlane-testbed`.

use anyhow::{Context, Result, ensure};
use http::Method;
use serde::{Serialize, de::DeserializeOwned};

use crate::testbed::{Answer, Fetch, Load, PORT, Summary};
use crate::{Scenario, api, until_true};

#[derive(Debug, Clone)]
struct Pod {
    namespace: String,
    name: String,
}

impl Pod {
    fn find(scenario: &Scenario, selector: &str, count: usize) -> Result<Vec<Self>> {
        let pods = scenario.ready_pods(selector, count)?;
        let namespace = scenario.namespace();
        Ok(pods
            .iter()
            .map(|pod| Self {
                namespace: namespace.into(),
                name: api::name(pod).into(),
            })
            .collect())
    }

    fn call<T: DeserializeOwned>(&self, path: &str, argument: impl Serialize) -> Result<T> {
        // The API server's proxy may cut short an answer that starts before it has finished with
        // the request's body, so a call that needs none sends none.
        let body = match serde_json::to_value(argument)? {
            serde_json::Value::Null => Vec::new(),
            argument => serde_json::to_vec(&argument)?,
        };
        let path = api::pod_proxy(&self.namespace, &self.name, PORT) + path;
        let answer = api::request(Method::POST, &path, body)?;
        Ok(serde_json::from_str(&answer)?)
    }
}

/// The origin. It answers `/objects/...` with 8 KiB that may be cached for an hour, which begin
/// `PATH version N`; `/brief` with a lifetime of a second; `/failing` with a 500;
/// `/owners/...` with a line that may not be cached; and `/echo` with the
/// request's headers.
#[derive(Debug, Clone)]
pub struct Origin(Pod);

impl Origin {
    /// Waits for the pod of [`manifests::origin`](crate::manifests::origin).
    pub fn find(scenario: &Scenario) -> Result<Self> {
        Pod::find(scenario, "app=origin", 1)?
            .pop()
            .map(Self)
            .context("no origin")
    }

    /// How many requests for objects it has had.
    pub fn fetches(&self) -> Result<u64> {
        self.0.call("/fetches", ())
    }

    /// Changes every object, and returns the new version. The first version is 0.
    pub fn change(&self) -> Result<u64> {
        self.0.call("/change", ())
    }
}

/// A pod that makes requests when it is told to.
#[derive(Debug, Clone)]
pub struct Client(Pod);

impl Client {
    /// Waits for `count` pods of [`manifests::clients`](crate::manifests::clients).
    pub fn find(scenario: &Scenario, selector: &str, count: usize) -> Result<Vec<Self>> {
        Ok(Pod::find(scenario, selector, count)?
            .into_iter()
            .map(Self)
            .collect())
    }

    /// The pod's name.
    pub fn pod(&self) -> &str {
        &self.0.name
    }

    /// Makes the requests, four at a time, and returns their answers in order.
    pub fn fetch_all(&self, requests: impl IntoIterator<Item = Fetch>) -> Result<Vec<Answer>> {
        self.0
            .call("/fetch", requests.into_iter().collect::<Vec<_>>())
    }

    /// Makes one request.
    pub fn fetch(&self, request: Fetch) -> Result<Answer> {
        self.fetch_all([request])?.pop().context("no answer")
    }

    /// Waits until it gets an object through its sidecar.
    pub fn await_service(&self) -> Result<()> {
        until_true("the client is served", || {
            Ok(self.fetch(Fetch::object(1))?.status == 200)
        })
    }

    /// The member that answers each of `count` keys. They are not cacheable, so that asking changes
    /// no cache, no hit ratio and no count of the origin's.
    pub fn owners(&self, count: usize) -> Result<Vec<String>> {
        let answers =
            self.fetch_all((0..count).map(|key| Fetch::get(&format!("/owners/{key}"))))?;
        answers
            .iter()
            .map(|answer| {
                ensure!(answer.status == 200, "{answer:?}");
                Ok(answer
                    .server()
                    .context("no Hitlane-Server header")?
                    .to_owned())
            })
            .collect()
    }

    /// Starts a load, in place of any other.
    pub fn start(&self, load: &Load) -> Result<()> {
        self.0.call("/start", load)
    }

    /// What the load has done so far.
    pub fn progress(&self) -> Result<Summary> {
        self.0.call("/progress", ())
    }

    /// Ends the load, once its requests in flight have their answers.
    pub fn stop(&self) -> Result<Summary> {
        self.0.call("/stop", ())
    }
}
