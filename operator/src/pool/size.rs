//! Keeps a pool within what etcd stores in one object, which is 1.5 MiB by default.

use hitlane_crds::StoredTable;
use hitlane_routing::Steering;

/// The most members of a pool. With the longest name, address and zone, and in a handoff, each
/// takes over a kilobyte. Sidecars and `hitlane local` take more, since they store nothing in etcd.
pub const MAX_MEMBERS: usize = 1000;

/// The rest of the object is the spec, the conditions and up to 256 KiB of annotations.
pub const MAX_TABLE_BYTES: usize = 1250 << 10;

/// Drops what a table can do without, the least useful first, until it fits. Only the last step moves keys.
pub fn shed(table: &mut StoredTable) {
    let steps: [fn(&mut StoredTable); 4] = [
        |table| edit_steering(table, |it| it.fill.former_lines.clear()),
        |table| table.members.retain(|it| it.absent_since.is_none()),
        |table| {
            edit_steering(table, |it| {
                (it.load, it.as_of, it.flows) = Default::default();
            });
        },
        |table| edit_steering(table, |it| it.moves = Default::default()),
    ];
    for step in steps {
        if bytes(table) <= MAX_TABLE_BYTES {
            return;
        }
        step(table);
    }
}

pub fn bytes(table: &StoredTable) -> usize {
    serde_json::to_vec(table).map_or(0, |json| json.len())
}

fn edit_steering(table: &mut StoredTable, edit: fn(&mut Steering)) {
    let mut steering = table.steering();
    edit(&mut steering);
    table.set_steering(&steering);
}
