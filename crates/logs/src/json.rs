//! JSON lines. Nested objects are flattened, so that Caddy's `request.uri` is a field like any other.

use std::{borrow::Cow, collections::HashMap, fmt};

use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

use crate::columns::{
    Cells, Column, MAX_FIELDS, ROLES, Roles, normalise, normalise_into, wanted_names,
};
use crate::entry::{Parts, Reject};
use crate::error::excerpt;
use crate::lines::Line;
use crate::{Error, Options, UrlFields};

/// A field with a longer dotted name is passed over.
const MAX_NAME: usize = 256;

pub(super) struct Json {
    roles: Roles,
    /// The normalised name of the field for each cell.
    names: [Option<String>; ROLES.len()],
    path: String,
    cells: Cells,
}

/// The object on a line, without the punctuation of an array that has one object a line.
fn object(line: &str) -> &str {
    line.trim()
        .trim_start_matches('[')
        .trim_end_matches([',', ']'])
}

pub(super) fn matches(line: &str) -> bool {
    let object = object(line);
    object.starts_with('{')
        && object.ends_with('}')
        && !object.contains("},{")
        && !object.contains("}, {")
        || serde_json::from_str::<Value>(object).is_ok_and(|value| value.is_object())
}

impl Json {
    /// Picks the fields from the first lines, and describes the choice.
    pub fn detect(
        sample: &[Line],
        options: &Options,
        url: &UrlFields,
    ) -> Result<(Self, String), Error> {
        let mut columns = Vec::new();
        let mut places = HashMap::new();
        let mut wanted = wanted_names(options, url);
        for (row, line) in sample.iter().enumerate() {
            if let Ok(value @ Value::Object(_)) = serde_json::from_str(object(&line.text)) {
                flatten("", &value, &mut |name, text| {
                    if !places.contains_key(name)
                        && (wanted.remove(&normalise(name)) || columns.len() < MAX_FIELDS)
                    {
                        places.insert(name.to_owned(), columns.len());
                        columns.push(Column {
                            name: name.to_owned(),
                            values: Vec::new(),
                        });
                    }
                    if let Some(&place) = places.get(name) {
                        columns[place].values.resize(row, String::new());
                        columns[place].values.push(text);
                    }
                });
            }
        }
        if columns.is_empty()
            && let Some(line) = sample.iter().find(|line| matches(&line.text))
            && let Err(error) = serde_json::from_str::<Value>(object(&line.text))
        {
            return Err(Error::InvalidJson {
                line: line.number,
                column: error.column(),
                text: excerpt(&line.text),
            });
        }
        let roles = Roles::choose(&columns, options, url)?;
        let description = format!("JSON lines ({})", roles.describe(&columns));
        let names = roles
            .0
            .map(|column| column.map(|i| normalise(&columns[i].name)));
        Ok((
            Self {
                roles,
                names,
                path: String::new(),
                cells: Cells::default(),
            },
            description,
        ))
    }

    pub fn split(&mut self, line: &str) -> Result<Parts<'_>, Reject> {
        self.path.clear();
        self.cells.iter_mut().for_each(String::clear);
        let mut parser = serde_json::Deserializer::from_str(object(line));
        let parsed = parser
            .deserialize_map(Field(self))
            .and_then(|()| parser.end());
        parsed.map_err(|_| Reject::Unreadable("it is not one JSON object"))?;
        Ok(self.roles.parts(&self.cells))
    }
}

/// Calls `field` with the dotted name and the text of each string and number.
fn flatten(name: &str, value: &Value, field: &mut impl FnMut(&str, String)) {
    match value {
        _ if name.len() > MAX_NAME => {}
        Value::Object(fields) => {
            let dot = if name.is_empty() { "" } else { "." };
            for (key, value) in fields {
                flatten(&format!("{name}{dot}{key}"), value, field);
            }
        }
        Value::String(text) => field(name, text.clone()),
        Value::Number(number) => field(name, number.to_string()),
        _ => {}
    }
}

/// Reads the value at `path` into its cell, with no tree built for the line.
struct Field<'a>(&'a mut Json);

#[derive(serde::Deserialize)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'de> DeserializeSeed<'de> for Field<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, parser: D) -> Result<(), D::Error> {
        parser.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Field<'_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a JSON value")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        let parent = self.0.path.len();
        while let Some(Name(name)) = map.next_key()? {
            normalise_into(&name, &mut self.0.path);
            if self
                .0
                .names
                .iter()
                .flatten()
                .any(|wanted| wanted.starts_with(&self.0.path))
            {
                map.next_value_seed(Field(self.0))?;
            } else {
                map.next_value::<IgnoredAny>()?;
            }
            self.0.path.truncate(parent);
        }
        Ok(())
    }

    fn visit_str<E>(self, text: &str) -> Result<(), E> {
        let Json {
            names, path, cells, ..
        } = self.0;
        if let Some(i) = names.iter().position(|name| name.as_ref() == Some(path)) {
            text.clone_into(&mut cells[i]);
        }
        Ok(())
    }

    fn visit_u64<E: serde::de::Error>(self, number: u64) -> Result<(), E> {
        self.visit_str(&number.to_string())
    }

    fn visit_i64<E: serde::de::Error>(self, number: i64) -> Result<(), E> {
        self.visit_str(&number.to_string())
    }

    fn visit_f64<E: serde::de::Error>(self, number: f64) -> Result<(), E> {
        self.visit_str(&number.to_string())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<(), A::Error> {
        IgnoredAny.visit_seq(items).map(drop)
    }

    fn visit_bool<E>(self, _: bool) -> Result<(), E> {
        Ok(())
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        Ok(())
    }
}
