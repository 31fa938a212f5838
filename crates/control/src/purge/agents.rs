//! What the operator asks of the agent of a member that it holds back.

use std::{sync::Arc, time::Duration};

use hitlane_routing::{Settings, fill::invalidation::CatchUp};
use hitlane_upstream::Upstream;
use hitlane_upstream::agent::{AgentClient, AgentError};
use http::StatusCode;

/// An agent responds within this time, if only to say that it is still at work.
const RESPONDS_WITHIN: Duration = Duration::from_secs(5);

/// Removing a million files takes about this long.
const EMPTIES_WITHIN: Duration = Duration::from_secs(120);

/// As the replay of a purge. A cache that responds is not kept out for an agent that does not.
pub async fn catch_up(
    cache: &Result<Arc<Upstream>, String>,
    agent: Option<&AgentClient>,
    catch_up: &CatchUp,
    settings: &Settings,
) -> Result<StatusCode, String> {
    let ping = async || {
        let answered = cache.clone()?.ping(2 * settings.timeouts.connect).await;
        answered.map_err(|_| "it does not respond to a ping".to_owned())
    };
    ping().await?;
    if let Some(agent) = agent {
        match agent
            .call::<()>("catch-up", catch_up, RESPONDS_WITHIN)
            .await
        {
            Ok(()) => {}
            Err(AgentError::Status(StatusCode::SERVICE_UNAVAILABLE)) => {
                return Err("its agent is catching up with the others".into());
            }
            Err(_) => ping().await?,
        }
    }
    Ok(StatusCode::OK)
}

/// `None` unless the cache is empty now.
pub async fn empty(agent: &AgentClient) -> Option<()> {
    agent.call("empty", &(), EMPTIES_WITHIN).await.ok()
}
