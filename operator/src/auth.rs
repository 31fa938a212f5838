//! Who is calling: service account tokens, checked with TokenReviews.

use std::{collections::HashMap, sync::Arc, time::Duration};

use hitlane_crds::names::TOKEN_AUDIENCE;
use hitlane_xds::Denied;
use k8s_openapi::api::authentication::v1::{TokenReview, TokenReviewSpec, TokenReviewStatus};
use kube::{Api, Client};
use parking_lot::Mutex;
use tokio::sync::{OnceCell, Semaphore};
use tokio::time::Instant;

use crate::api;

/// Long enough for a client's streams and reconnects to share one review.
const REMEMBER: Duration = Duration::from_secs(60);
/// With `MAX_TOKEN_BYTES` this bounds the cache; real tokens, of about 1 KiB, make it 5 MiB.
const MAX_TOKENS: usize = 4096;
const MAX_TOKEN_BYTES: usize = 8192;
/// When a replica dies all its clients arrive at once, and must not stampede the API server.
const CONCURRENT_REVIEWS: usize = 16;

/// What a token proves.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Caller {
    pub namespace: String,
    pub service_account: String,
    /// The pod that the token is bound to, if any.
    pub pod: Option<String>,
    /// That pod's node.
    pub node: Option<String>,
}

impl Caller {
    /// See [`hitlane_xds::Grant::identity`]. A service account's tokens that are bound to no pod
    /// are one group, whose second `/` keeps its clients' names apart from those of pods.
    pub fn identity(&self) -> String {
        match &self.pod {
            Some(pod) => format!("{}/{pod}", self.namespace),
            None => format!("{}/{}/", self.namespace, self.service_account),
        }
    }

    /// Whether it is a replica of the operator that runs in `namespace`.
    pub fn is_operator_in(&self, namespace: &str) -> bool {
        self.namespace == namespace && self.service_account == crate::config::NAME
    }
}

type Review = Arc<OnceCell<Caller>>;

/// Reviews tokens, and remembers the good ones for a minute.
pub struct Authenticator {
    api: Api<TokenReview>,
    recent: Mutex<HashMap<String, (Instant, Review)>>,
    slots: Semaphore,
}

impl Authenticator {
    pub fn new(client: Client) -> Self {
        Self {
            api: Api::all(client),
            recent: Mutex::default(),
            slots: Semaphore::new(CONCURRENT_REVIEWS),
        }
    }

    pub async fn caller(&self, token: Option<&str>) -> Result<Caller, Denied> {
        let Some(token) = token.filter(|token| (1..=MAX_TOKEN_BYTES).contains(&token.len())) else {
            return Err(Denied::Unauthenticated(format!(
                "send a service account token for the audience {TOKEN_AUDIENCE}"
            )));
        };
        let review = self.review_of(token);
        let caller = review.get_or_try_init(|| self.ask(token)).await.cloned();
        if caller.is_err() {
            self.recent.lock().remove(token);
        }
        caller
    }

    /// Frees the reviews that are too old to use.
    pub fn sweep(&self) {
        self.recent
            .lock()
            .retain(|_, (at, _)| at.elapsed() < REMEMBER);
    }

    fn review_of(&self, token: &str) -> Review {
        let mut recent = self.recent.lock();
        if let Some((_, review)) = recent.get(token).filter(|(at, _)| at.elapsed() < REMEMBER) {
            return review.clone();
        }
        let review = Review::default();
        if recent.len() < MAX_TOKENS {
            recent.insert(token.to_owned(), (Instant::now(), review.clone()));
        }
        review
    }

    async fn ask(&self, token: &str) -> Result<Caller, Denied> {
        let review = TokenReview {
            spec: TokenReviewSpec {
                audiences: Some(vec![TOKEN_AUDIENCE.into()]),
                token: Some(token.into()),
            },
            ..TokenReview::default()
        };
        let answer = api::call(async {
            let _slot = self.slots.acquire().await;
            self.api.create(&api::post(), &review).await
        });
        let answer = answer.await.map_err(|error| {
            let why = api::describe(&error);
            Denied::Unavailable(format!("the operator cannot check tokens now: {why}"))
        })?;
        proven(answer.status.unwrap_or_default()).map_err(Denied::Unauthenticated)
    }
}

fn proven(status: TokenReviewStatus) -> Result<Caller, String> {
    if status.authenticated != Some(true) {
        let why = status.error.unwrap_or_else(|| "unknown token".into());
        return Err(format!("Kubernetes refused the token: {why}"));
    }
    // An authenticator that knows nothing of audiences says yes to any token, and echoes none.
    if !status
        .audiences
        .iter()
        .flatten()
        .any(|a| a == TOKEN_AUDIENCE)
    {
        return Err(format!(
            "the token is not for the audience {TOKEN_AUDIENCE}"
        ));
    }
    let user = status.user.unwrap_or_default();
    let (namespace, service_account) = (user.username.as_deref())
        .and_then(|name| name.strip_prefix("system:serviceaccount:")?.split_once(':'))
        .ok_or("the token is not a service account's")?;
    let extra = |key: &str| user.extra.as_ref()?.get(key)?.first().cloned();
    Ok(Caller {
        namespace: namespace.into(),
        service_account: service_account.into(),
        pod: extra("authentication.kubernetes.io/pod-name"),
        node: extra("authentication.kubernetes.io/node-name"),
    })
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn review(edit: impl FnOnce(&mut Value)) -> Result<Caller, String> {
        let mut status = json!({
            "authenticated": true,
            "audiences": ["hitlane.dev"],
            "user": {"username": "system:serviceaccount:shop:web", "extra": {
                "authentication.kubernetes.io/pod-name": ["web-1"],
                "authentication.kubernetes.io/node-name": ["n1"],
            }},
        });
        edit(&mut status);
        proven(serde_json::from_value(status).unwrap())
    }

    #[test]
    fn a_bound_token_names_its_pod_and_node() {
        let expected = Caller {
            namespace: "shop".into(),
            service_account: "web".into(),
            pod: Some("web-1".into()),
            node: Some("n1".into()),
        };
        assert_eq!(review(|_| {}), Ok(expected));
    }

    #[test]
    fn a_token_bound_to_no_pod_is_one_of_its_accounts_group() {
        assert_eq!(review(|_| {}).unwrap().identity(), "shop/web-1");
        let unbound = review(|s| s["user"]["extra"] = Value::Null);
        assert_eq!(unbound.unwrap().identity(), "shop/web/");
    }

    #[test]
    fn only_the_operators_own_account_is_the_operator() {
        let is_operator = |account: &str| {
            let name = format!("system:serviceaccount:{account}");
            let caller = review(|s| s["user"]["username"] = name.into()).unwrap();
            caller.is_operator_in("system")
        };
        let accounts = [
            "system:hitlane-operator",
            "system:web",
            "shop:hitlane-operator",
        ];
        assert_eq!(accounts.map(is_operator), [true, false, false]);
    }

    #[test]
    fn only_service_accounts_with_our_audience_pass() {
        let why = |edit: fn(&mut Value)| review(edit).unwrap_err();
        assert!(why(|s| s["authenticated"] = Value::Null).contains("refused"));
        assert!(why(|s| s["audiences"] = Value::Null).contains("audience"));
        assert!(why(|s| s["user"]["username"] = "admin".into()).contains("service account"));
    }
}
