//! Names the members that a request's member can fill from.

use super::{Hint, MAX_FORMER_OWNERS};
use crate::route::{Reason, Side};
use crate::router::Router;
use crate::settings::LocalityMode;
use crate::{MemberId, RequestKind, Route};

impl Hint {
    /// The hint for a read that is sent to `target`, after the members in `failed` have failed it.
    #[inline]
    pub fn for_read(
        router: &Router,
        route: &Route,
        target: MemberId,
        failed: &[MemberId],
    ) -> Option<Self> {
        router.table().settings().fill.as_ref()?;
        let is_settled_owner = (route.reason, route.side) == (Reason::Owner, Side::Home)
            && target == route.member
            && router.table().former_lines().is_empty();
        (route.kind != RequestKind::Write && !is_settled_owner)
            .then(|| Self::sources(router, route, target, failed))?
    }

    fn sources(
        router: &Router,
        route: &Route,
        target: MemberId,
        failed: &[MemberId],
    ) -> Option<Self> {
        let table = router.table();
        let content = route.key.content;
        let place = table.position(target)? as u32;
        let usable = |index: u32| {
            index == place
                || (router.members.is_usable(index) && !failed.contains(&table.id(index)))
        };
        let is_source = |&index: &u32| index != place && table.may_fill(index);
        let owner = (router.scopes.order(table, Side::Home, route.key)).first(usable);
        let mut hint = Hint {
            owner: owner.filter(is_source).map(|index| table.id(index)),
            ..Hint::default()
        };

        let locality = &table.settings().locality;
        let home_zone =
            (locality.home_zone.as_deref()).filter(|_| locality.mode == LocalityMode::Popular);
        let own_zone = (route.side == Side::Local).then_some(router.zone());
        for zone in [Some(home_zone), own_zone].into_iter().flatten() {
            let is_inside = |index: u32| {
                zone.is_none() || table.members()[index as usize].zone.as_deref() == zone
            };
            for line in table.former_lines() {
                let former = line.first(content, |index| usable(index) && is_inside(index));
                let former = former.filter(|index| is_source(index) && Some(*index) != owner);
                if let Some(former) = former.map(|index| table.id(index))
                    && hint.former_owners.len() < MAX_FORMER_OWNERS
                    && !hint.former_owners.contains(&former)
                {
                    hint.former_owners.push(former);
                }
            }
        }
        (table.may_fill(place) && hint != Hint::default()).then_some(hint)
    }
}
