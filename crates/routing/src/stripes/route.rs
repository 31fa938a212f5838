//! Routes a stripe.

use super::Next;
use crate::{Millis, Request, Route, Router};

/// As [`Router::decide`], for a request from [`Request::for_stripe`] that may be a retry.
pub fn decide(
    router: &mut Router,
    request: &Request<'_>,
    next: &Next,
    now: Millis,
) -> Option<Route> {
    let mut route = router.decide(request, now)?;
    let member = match next {
        Next::Routed => None,
        Next::Refresh(member) => Some(*member).filter(|&it| router.table().member(it).is_some()),
        Next::Besides(failed) => router.failover(&route, failed),
    };
    if let Some(member) = member {
        route.pin_to(member);
    }
    Some(route)
}
