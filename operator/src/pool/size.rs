//! Keeps a pool within what etcd stores in one object, which is 1.5 MiB by default.

use hitlane_crds::StoredTable;
use hitlane_routing::table::Annex;

/// The most members of a pool. With the longest name, address and zone, and in a handoff, each
/// takes over a kilobyte. Sidecars and `hitlane local` take more, since they store nothing in etcd.
pub const MAX_MEMBERS: usize = 1000;

/// The rest of the object is the spec, the conditions and up to 256 KiB of annotations.
pub const MAX_TABLE_BYTES: usize = 1250 << 10;

/// Drops what a table can do without, the least useful first, until it fits. Only the last step moves keys.
pub fn shed(table: &mut StoredTable) {
    let steps: [fn(&mut StoredTable); 4] = [
        |table| edit_annex(table, |it| it.records.fill.former_lines.clear()),
        |table| table.members.retain(|it| it.absent_since.is_none()),
        |table| {
            edit_annex(table, |Annex { steering, .. }| {
                (steering.load, steering.as_of, steering.flows) = Default::default();
            });
        },
        |table| edit_annex(table, |it| it.records.moves = Default::default()),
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

fn edit_annex(table: &mut StoredTable, edit: fn(&mut Annex)) {
    let mut annex = table.annex();
    edit(&mut annex);
    table.set_annex(&annex);
}
