//! A table as one line of text, for a client that starts with no operator: a checksum, a space, and the resource
//! in base64.

use base64::{Engine, engine::general_purpose::STANDARD};
use hitlane_routing::{PoolName, Steering, TableSpec};
use prost::Message;
use xxhash_rust::xxh3::xxh3_64;

use super::{WireError, encode_table, read_table};

/// The operator's advice is left out, as it changes all the time and is soon out of date.
pub fn store_table(spec: &TableSpec) -> String {
    let lasting = TableSpec {
        steering: Steering::default(),
        ..spec.clone()
    };
    let bytes = encode_table(&lasting).encode_to_vec();
    format!("{:016x} {}", xxh3_64(&bytes), STANDARD.encode(bytes))
}

/// Reads what [`store_table`] has made for `pool`.
pub fn open_table(text: &str, pool: &PoolName) -> Result<TableSpec, WireError> {
    let damaged = || WireError::field("table", "it is damaged");
    let (sum, encoded) = text.trim().split_once(' ').ok_or_else(damaged)?;
    let bytes = STANDARD.decode(encoded).ok();
    let bytes = bytes.filter(|it| format!("{:016x}", xxh3_64(it)) == sum);
    let spec = read_table(bytes.ok_or_else(damaged)?.into())?;
    match spec.pool == *pool {
        true => Ok(spec),
        false => Err(WireError::field("table", format!("it is of {}", spec.pool))),
    }
}
