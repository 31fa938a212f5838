//! Generates what clients and the origin do.

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use crate::site::{Object, Validator};

/// The ranges in one download.
pub const PIECES: usize = 8;

const HERD: usize = 8;

#[derive(Clone, Debug, PartialEq)]
pub enum Read {
    /// In this language.
    Get(char),
    /// With the validator of the newest version that the client has seen.
    Conditional,
    Download,
}

#[derive(Clone, Debug)]
pub enum Action {
    /// By this many clients at once.
    Read(Read, usize),
    /// At the origin, unknown to the caches.
    Change,
    Write,
    Purge,
}

#[derive(Clone, Debug)]
pub struct Step {
    pub front: usize,
    pub path: String,
    pub object: Object,
    pub action: Action,
}

impl Step {
    pub fn requests(&self) -> u32 {
        match self.action {
            Action::Read(_, clients) => clients as u32,
            _ => 1,
        }
    }
}

/// An object for each way of telling versions apart, long-lived and short-lived.
pub fn objects(folder: &str) -> Vec<(String, Object)> {
    let kinds = [
        (Validator::Etag, 3600, 64 << 10, false),
        (Validator::Date, 3600, 64 << 10, false),
        (Validator::None, 3600, 1 << 10, false),
        (Validator::Etag, 3600, 1 << 10, true),
        (Validator::None, 3600, 1 << 10, true),
        (Validator::Etag, 1, 64 << 10, false),
        (Validator::None, 1, 1 << 10, false),
    ];
    let object = |(validator, lifetime, bytes, varies)| {
        let object = Object::default()
            .validator(validator)
            .lifetime(lifetime)
            .bytes(bytes)
            .varies(varies);
        (
            format!("/{folder}/{validator:?}-{lifetime}s-{varies}"),
            object,
        )
    };
    kinds.map(object).into()
}

pub fn range(object: &Object, piece: usize) -> String {
    let size = object.bytes / PIECES;
    format!("bytes={}-{}", piece * size, (piece + 1) * size - 1)
}

pub fn steps(objects: &[(String, Object)], count: usize, seed: u64) -> Vec<Step> {
    let mut rng = StdRng::seed_from_u64(seed);
    let step = |_| {
        let (path, object) = objects.choose(&mut rng).expect("an object").clone();
        let action = match rng.random_range(0..100) {
            0..6 => Action::Change,
            6..9 => Action::Write,
            9..14 => Action::Purge,
            14..24 => Action::Read(Read::Download, 1),
            24..39 => Action::Read(Read::Conditional, 1),
            // nginx does not make a herd on a second variant wait, so its fetches would vary.
            39..45 if !object.varies => Action::Read(Read::Get('e'), HERD),
            45..65 => Action::Read(Read::Get('f'), 1),
            _ => Action::Read(Read::Get('e'), 1),
        };
        Step {
            front: rng.random_range(0..2),
            path,
            object,
            action,
        }
    };
    (0..count).map(step).collect()
}
