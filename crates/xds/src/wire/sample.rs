//! The sample in a report: five numbers for each request, in one list.

use hitlane_routing::CacheStatus;
use hitlane_routing::sizing::{Culprits, Sample, Sampled};
use serde::{Deserialize, Serialize};

const STATUSES: [CacheStatus; 3] = [CacheStatus::Hit, CacheStatus::Miss, CacheStatus::Expired];

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct PackedSample {
    /// The id, the time, the bytes, the lifetime or 0, and then the class, a bit for nginx and two for the status.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    samples: Vec<u64>,
    #[serde(skip_serializing_if = "Culprits::is_empty")]
    culprits: Culprits,
}

impl From<&Sampled> for PackedSample {
    fn from(sampled: &Sampled) -> Self {
        let pack = |it: &Sample| {
            let status = STATUSES
                .iter()
                .position(|&status| status == it.cache_status);
            let kind =
                8 * u64::from(it.class) + 4 * u64::from(it.is_nginx) + status.unwrap_or(3) as u64;
            [
                it.id,
                it.time,
                it.bytes,
                it.lifetime.unwrap_or(0).into(),
                kind,
            ]
        };
        Self {
            samples: sampled.samples.iter().flat_map(pack).collect(),
            culprits: sampled.culprits.clone(),
        }
    }
}

impl From<PackedSample> for Sampled {
    fn from(packed: PackedSample) -> Self {
        let unpack = |&[id, time, bytes, lifetime, kind]: &[u64; 5]| {
            Some(Sample {
                id,
                time,
                bytes,
                cache_status: *STATUSES.get(kind as usize % 4)?,
                lifetime: u32::try_from(lifetime).ok().filter(|&it| it > 0),
                class: (kind / 8) as u8,
                is_nginx: kind & 4 != 0,
            })
        };
        Self {
            samples: packed
                .samples
                .as_chunks()
                .0
                .iter()
                .filter_map(unpack)
                .collect(),
            culprits: packed.culprits,
        }
    }
}
