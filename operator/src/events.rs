//! Kubernetes Events about pools, through a bounded queue and at a bounded rate.

use std::time::Duration;

use hitlane_crds::ContentPool;
use k8s_openapi::api::core::v1::{Event, EventSource, ObjectReference};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::{Api, Client, Resource, api::ObjectMeta};
use tokio::{sync::mpsc, time::Instant};

use crate::{api, rate_limiter::RateLimiter};

const QUEUE: usize = 256;
const PAUSE: Duration = Duration::from_millis(100);
/// The limit of events.k8s.io, through which the same Events can be read.
const MAX_NOTE_BYTES: usize = 1024;

/// Something to tell a pool's owner.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notice {
    pub warning: bool,
    pub reason: String,
    pub note: String,
}

impl Notice {
    pub fn normal(reason: impl Into<String>, note: String) -> Self {
        Self {
            warning: false,
            reason: reason.into(),
            note,
        }
    }

    pub fn warning(reason: impl Into<String>, note: String) -> Self {
        Self {
            warning: true,
            ..Self::normal(reason, note)
        }
    }
}

/// The sending end of the queue.
#[derive(Clone)]
pub struct Events(mpsc::Sender<(ObjectReference, Notice)>);

impl Events {
    /// Starts the task that writes Events as `instance`.
    pub fn start(client: Client, instance: String) -> Self {
        let (sender, mut queue) = mpsc::channel::<(ObjectReference, Notice)>(QUEUE);
        tokio::spawn(async move {
            while let Some((regarding, notice)) = queue.recv().await {
                let namespace = regarding.namespace.as_deref().unwrap_or_default();
                let events = Api::<Event>::namespaced(client.clone(), namespace);
                let event = event(regarding, notice, &instance);
                if let Err(error) = api::call(events.create(&api::post(), &event)).await {
                    tracing::debug!(error = api::describe(&error), "cannot write an Event");
                }
                tokio::time::sleep(PAUSE).await;
            }
        });
        Self(sender)
    }

    /// Logs the notice, and makes an Event of it if the pool's rate limit and the queue have room.
    pub fn publish(&self, pool: &ContentPool, notice: Notice, rate_limiter: &mut RateLimiter) {
        tracing::info!(pool = %pool.pool_name(), reason = notice.reason, "{}", notice.note);
        if rate_limiter.take(Instant::now()) {
            let _ = self.0.try_send((pool.object_ref(&()), notice));
        }
    }
}

/// In the core API's form, since `kubectl describe` sorts by its `lastTimestamp`.
fn event(regarding: ObjectReference, mut notice: Notice, instance: &str) -> Event {
    notice
        .note
        .truncate(notice.note.floor_char_boundary(MAX_NOTE_BYTES));
    let now = Time(Timestamp::now());
    Event {
        metadata: ObjectMeta {
            generate_name: regarding.name.as_ref().map(|name| format!("{name}-")),
            ..ObjectMeta::default()
        },
        count: Some(1),
        first_timestamp: Some(now.clone()),
        last_timestamp: Some(now),
        involved_object: regarding,
        message: Some(notice.note),
        reason: Some(notice.reason),
        reporting_component: Some(api::MANAGER.into()),
        reporting_instance: Some(instance.to_owned()),
        source: Some(EventSource {
            component: Some(api::MANAGER.into()),
            host: None,
        }),
        type_: Some(if notice.warning { "Warning" } else { "Normal" }.into()),
        ..Event::default()
    }
}
