//! Finds out whether anybody still keeps the pools' status current.

use std::{fmt, time::Duration};

use hitlane_crds::{ContentPool, names::OPERATOR};
use k8s_openapi::api::{apps::v1::Deployment, coordination::v1::Lease};
use k8s_openapi::jiff::Timestamp;
use kube::{Api, Client};

use super::View;

/// A leader renews its Lease every two seconds, and another replica takes over after ten.
const RENEWED_WITHIN: Duration = Duration::from_secs(15);
const RENEWS_AGAIN_WITHIN: Duration = Duration::from_millis(2500);

/// A busy pool's figures are written every five seconds, and their time is rounded down to ten.
const FIGURES_LAST: Duration = Duration::from_secs(60);

/// Why no status is current.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Absence {
    /// No replica in this namespace has led for this long.
    Stopped(String, Duration),
    /// This namespace has no operator.
    Uninstalled(String),
    /// The user may not read the Lease, and a busy pool's figures are this old.
    Silent(Duration),
}

/// How long ago that was, in whole seconds.
pub(super) fn age(moment: Timestamp) -> Duration {
    Duration::from_secs(Timestamp::now().duration_since(moment).as_secs().max(0) as u64)
}

/// `None` if the operator runs, as far as can be told.
pub(super) async fn absence(view: &View, pools: &[ContentPool]) -> Option<Absence> {
    let client = view.client()?;
    let statuses = || pools.iter().filter_map(|it| it.status.as_ref());
    let latest = statuses().max_by_key(|it| &it.figures_time)?;
    if let Some(namespace) = statuses().find_map(|it| it.operator_namespace.as_ref())
        && let Ok(found) = by_lease(
            client,
            latest.operator_namespace.as_ref().unwrap_or(namespace),
        )
        .await
    {
        return found;
    }
    let busy = statuses().filter(|it| it.figures.request_rate > 0.0);
    let silence = busy
        .filter_map(|it| Some(age(it.figures_time.as_ref()?.0)))
        .min()?;
    (silence > FIGURES_LAST).then_some(Absence::Silent(silence))
}

async fn by_lease(client: &Client, namespace: &str) -> kube::Result<Option<Absence>> {
    let leases = Api::<Lease>::namespaced(client.clone(), namespace);
    let renewed = async || {
        let lease = leases.get_opt(OPERATOR).await?;
        Ok::<_, kube::Error>(lease.and_then(|it| it.spec).unwrap_or_default())
    };
    let lease = renewed().await?;
    let silence = lease.renew_time.as_ref().map(|it| age(it.0));
    if lease.holder_identity.is_some() && silence.is_some_and(|it| it < RENEWED_WITHIN) {
        return Ok(None);
    }
    // This machine's clock may be wrong, or another replica may be about to take over.
    tokio::time::sleep(RENEWS_AGAIN_WITHIN).await;
    if renewed().await?.renew_time != lease.renew_time {
        return Ok(None);
    }
    let deployments = Api::<Deployment>::namespaced(client.clone(), namespace);
    Ok(Some(match (deployments.get_opt(OPERATOR).await, silence) {
        (Ok(None), _) => Absence::Uninstalled(namespace.into()),
        (_, silence) => Absence::Stopped(
            namespace.into(),
            silence.unwrap_or_default() + RENEWS_AGAIN_WITHIN,
        ),
    }))
}

impl Absence {
    pub(super) fn reason(&self) -> &'static str {
        match self {
            Self::Uninstalled(_) => "NotInstalled",
            _ => "OperatorDown",
        }
    }

    pub(super) fn fix(&self) -> String {
        match self {
            Self::Stopped(namespace, _) => {
                format!("See why with kubectl -n {namespace} describe deployment {OPERATOR}.")
            }
            Self::Uninstalled(_) => {
                "Install its Helm chart again. The pools carry on from their status.".into()
            }
            Self::Silent(_) => "Ask whoever runs the operator to look at its pods.".into(),
        }
    }
}

impl fmt::Display for Absence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Stopped(_, time) => {
                write!(f, "No operator has been running for {}", brief(*time))
            }
            Self::Uninstalled(namespace) => {
                write!(f, "Hitlane has been uninstalled from {namespace}")
            }
            Self::Silent(time) => write!(
                f,
                "The operator has written no figures for {}",
                brief(*time)
            ),
        }?;
        write!(f, ", so status is old and tables are frozen.")
    }
}

/// In its largest unit, such as `3h`.
pub(super) fn brief(time: Duration) -> String {
    let whole = humantime::format_duration(Duration::from_secs(time.as_secs())).to_string();
    whole.split(' ').next().unwrap_or_default().into()
}
