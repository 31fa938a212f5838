//! Reading a resource as strictly as the API server would, and the definitions that it reads by.

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::{
    CustomResourceDefinition, JSONSchemaProps, JSONSchemaPropsOrArray, ValidationRule,
};
use kube::{CustomResourceExt, Resource};
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::{CacheServer, ContentPool, FieldError};

/// Only a rule at the root sees a pool's name. Its pods' names and labels, and its Service, are made from that.
const NAME_RULES: [(&str, &str); 2] = [
    (
        "!(has(self.spec.cache) || has(self.spec.gateway)) || self.metadata.name.matches('^[a-z]([-a-z0-9]{0,38}[a-z0-9])?$')",
        "a pool with cache or gateway needs a name of at most 40 letters, digits and '-', that starts with a letter",
    ),
    (
        "!has(self.spec.gateway) || !has(self.spec.origin) || !(self.spec.origin.url in ['http://' + self.metadata.name, 'http://' + self.metadata.name + '/', 'http://' + self.metadata.name + ':80'])",
        "the gateway's Service has the pool's name, so the pool cannot have the name of its origin",
    ),
];

/// Both definitions.
pub fn definitions() -> [CustomResourceDefinition; 2] {
    let mut pool = ContentPool::crd();
    let versions = pool.spec.versions.iter_mut();
    for schema in versions.filter_map(|it| it.schema.as_mut()?.open_api_v3_schema.as_mut()) {
        let rule = |(rule, message): (&str, &str)| ValidationRule {
            rule: rule.into(),
            message: Some(message.into()),
            ..ValidationRule::default()
        };
        schema.x_kubernetes_validations = Some(NAME_RULES.map(rule).into());
    }
    [pool, CacheServer::crd()]
}

/// Reads one manifest as a [`ContentPool`] or a [`CacheServer`], and refuses an unknown field.
///
/// The types themselves let unknown fields pass, because during an upgrade the old operator reads
/// objects that the new definitions have filled with new defaults. Any `status` is dropped. Ranges
/// are checked by [`ContentPoolSpec::settings`](crate::ContentPoolSpec::settings) and
/// [`CacheServer::member`].
pub fn parse<K>(mut manifest: Value) -> Result<K, FieldError>
where
    K: CustomResourceExt + Resource + DeserializeOwned,
{
    if let Some(fields) = manifest.as_object_mut() {
        fields.remove("status");
    }
    drop_nulls(&mut manifest);
    let mut versions = K::crd().spec.versions.into_iter();
    if let Some(schema) = versions.find_map(|version| version.schema?.open_api_v3_schema) {
        known_fields(&manifest, &schema, "")?;
    }
    let resource: K = serde_path_to_error::deserialize(manifest).map_err(|error| {
        let path = error.path().to_string();
        FieldError::new(
            if path == "." { "manifest".into() } else { path },
            error.inner(),
        )
    })?;
    let name = resource.meta().name.as_deref().unwrap_or_default();
    let problem = "must be a name of lower-case letters, digits, '-' and '.'";
    FieldError::unless(
        hitlane_routing::address::is_dns_name(name),
        "metadata.name",
        problem,
    )?;
    Ok(resource)
}

/// To Kubernetes, `key:` with nothing after it is no key at all.
fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null());
            fields.values_mut().for_each(drop_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}

fn known_fields(value: &Value, schema: &JSONSchemaProps, path: &str) -> Result<(), FieldError> {
    if let (Value::Array(items), Some(JSONSchemaPropsOrArray::Schema(item))) =
        (value, &schema.items)
    {
        for (index, value) in items.iter().enumerate() {
            known_fields(value, item, &format!("{path}[{index}]"))?;
        }
    }
    let is_map = schema.additional_properties.is_some() || path == "metadata";
    let Some(fields) = value
        .as_object()
        .filter(|_| !is_map && schema.type_.as_deref() == Some("object"))
    else {
        return Ok(());
    };
    let known = schema.properties.clone().unwrap_or_default();
    for (name, value) in fields {
        let path = format!("{path}{}{name}", if path.is_empty() { "" } else { "." });
        match known.get(name) {
            Some(schema) => known_fields(value, schema, &path)?,
            None if matches!(path.as_str(), "apiVersion" | "kind" | "metadata") => {}
            None if known.is_empty() => {
                return Err(FieldError::new(
                    path,
                    "unknown field: this object has none, so write {}",
                ));
            }
            None => {
                let known: Vec<_> = known.keys().map(String::as_str).collect();
                let problem = format!("unknown field, expected one of {}", known.join(", "));
                return Err(FieldError::new(path, problem));
            }
        }
    }
    Ok(())
}
