//! The part of a pool's spec that routes large objects in pieces.

use std::borrow::Cow;

use hitlane_routing::settings;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use crate::FieldError;

/// Large objects are read in aligned ranges, each with an owner of its own.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Stripes {
    /// The length of a stripe, from `4Ki` to `1Gi`. nginx's `slice` must be the same.
    #[schemars(extend("x-kubernetes-validations" = [{
        "rule": "self.matches('^(([4-9]|[1-9][0-9]{1,5})Ki|([1-9][0-9]{0,2}|10[01][0-9]|102[0-4])Mi|1Gi)$')",
        "message": "must be a size from 4Ki to 1Gi, such as 8Mi",
    }]))]
    pub size: Size,
    /// Prefixes of the paths that have stripes, such as `/models/`. By default all do.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(length(max = 256)))]
    #[schemars(extend("x-kubernetes-validations" = [{
        "rule": "self.all(path, path.matches('^(/[-._~0-9A-Za-z]+)+/?$') && !path.matches('/[.][.]?(/|$)'))",
        "message": "must be prefixes such as /models/, of letters, digits, -._~ and single slashes",
    }]))]
    pub paths: Vec<String>,
    /// The most that one download fetches before its client wants it. All downloads of a sidecar
    /// together take at most a quarter more, so its memory limit must leave that room.
    #[schemars(extend("x-kubernetes-validations" = [{
        "rule": "self.matches('^([0-9]{1,6}Ki|([0-9]{1,3}|[1-3][0-9]{3}|40[0-8][0-9]|409[0-6])Mi|[0-4]Gi)$')",
        "message": "must be a size from 0Mi to 4Gi, such as 64Mi",
    }]))]
    pub read_ahead: Size,
}

impl Default for Stripes {
    fn default() -> Self {
        Self {
            size: Size("8Mi".into()),
            paths: Vec::new(),
            read_ahead: Size("128Mi".into()),
        }
    }
}

impl Stripes {
    pub(super) fn settings(&self) -> Result<settings::Stripes, FieldError> {
        let bytes = |size: &Size, field| size.bytes().map_err(|why| FieldError::new(field, why));
        Ok(settings::Stripes {
            size: bytes(&self.size, "spec.stripes.size")?,
            paths: self.paths.clone(),
            read_ahead: bytes(&self.read_ahead, "spec.stripes.readAhead")?,
        })
    }
}

/// A whole number of `Ki`, `Mi` or `Gi`. It has no decimal units, as nginx's `8m` is `8Mi` and not `8M`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Size(pub String);

impl Size {
    /// Its bytes, or what is wrong with it.
    pub fn bytes(&self) -> Result<u64, String> {
        let mut units = [("Ki", 10), ("Mi", 20), ("Gi", 30), ("Ti", 40)].into_iter();
        let bytes = units.find_map(|(unit, shift)| {
            let digits = self
                .0
                .strip_suffix(unit)
                .filter(|it| !it.starts_with('+'))?;
            u64::from(digits.parse::<u32>().ok()?).checked_mul(1 << shift)
        });
        bytes.ok_or_else(|| {
            format!(
                "{:?} is not a whole number of Ki, Mi or Gi, such as 8Mi",
                self.0
            )
        })
    }
}

impl JsonSchema for Size {
    fn schema_name() -> Cow<'static, str> {
        "Size".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "string", "maxLength": 16})
    }
}
