//! Why a member is held back, for the person on call.

use hitlane_routing::purge::Backlog;

/// ContentPool annotation that lets in members which are held back for purges: their tickets, with commas between.
pub const ADMIT_ANNOTATION: &str = "hitlane.dev/admit";

/// It has no count in it, so that it stays the same while purges pile up.
pub fn explain(backlog: &Backlog) -> String {
    let admit = format!(
        "annotate the pool with {ADMIT_ANNOTATION}={}",
        backlog.ticket
    );
    let standing = match backlog.is_last_resort {
        true => "serves though it has missed purges, since no other member can",
        false => "is held back until it has had the purges that it missed",
    };
    match (backlog.purges, &backlog.replay_error) {
        (None, _) => format!(
            "is held back, as it has missed purges that the journal has lost or had no room for; empty it, then {admit}"
        ),
        _ if backlog.is_absent => {
            format!(
                "has left, and its purges are kept; if it will not return with its contents, {admit}"
            )
        }
        (_, None) => standing.into(),
        (_, Some(replay_error)) => format!("{standing}: {replay_error}; if it is empty, {admit}"),
    }
}
