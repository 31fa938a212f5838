//! From files as people save them to Kubernetes objects, not yet typed.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use serde::Deserialize;
use serde_json::Value;

/// Far above any real manifest, and a bound on what a wrong path can cost.
const MAX_FILE: u64 = 16 << 20;

/// A file's text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Source {
    /// What to call the file in messages.
    pub name: String,
    /// Its content.
    pub text: String,
}

impl Source {
    /// Reads files, and the `.yaml`, `.yml` and `.json` files of folders, as `kubectl apply -f` does.
    pub fn read_all(paths: &[PathBuf]) -> anyhow::Result<Vec<Self>> {
        let mut sources = Vec::new();
        for path in paths {
            for file in files(path).with_context(|| path.display().to_string())? {
                let name = file.display().to_string();
                sources.push(Self::read(&name, File::open(&file).context(name.clone())?)?);
            }
        }
        Ok(sources)
    }

    /// Reads UTF-8 or UTF-16, with or without a byte-order mark.
    pub fn read(name: &str, source: impl Read) -> anyhow::Result<Self> {
        let mut bytes = Vec::new();
        hitlane_sim::text::decode(source)
            .and_then(|text| text.take(MAX_FILE + 1).read_to_end(&mut bytes))
            .with_context(|| name.to_owned())?;
        ensure!(
            bytes.len() as u64 <= MAX_FILE,
            "{name} is over {} MiB: is it a manifest?",
            MAX_FILE >> 20
        );
        let text = String::from_utf8(bytes).map_err(|error| {
            let valid = &error.as_bytes()[..error.utf8_error().valid_up_to()];
            let line = valid.split(|&byte| byte == b'\n').count();
            anyhow::anyhow!("{name}: line {line} is not UTF-8; save the file as UTF-8")
        })?;
        // Files joined with `cat` have byte-order marks in the middle.
        Ok(Self {
            name: name.to_owned(),
            text: text.replace('\u{feff}', ""),
        })
    }

    /// Every object of every YAML or JSON document, with each `List` opened.
    pub(super) fn objects(&self) -> anyhow::Result<Vec<Value>> {
        let mut objects = Vec::new();
        for (index, mut yaml) in self.documents()?.into_iter().enumerate() {
            yaml.apply_merge()?;
            let document = serde_json::to_value(yaml).map_err(anyhow::Error::from);
            document
                .and_then(|document| open(document, &mut objects))
                .with_context(|| format!("document {}", index + 1))?;
        }
        Ok(objects)
    }

    /// YAML's documents, or JSON values one after another, as `jq` prints them. Going through YAML's
    /// own value refuses a key that is given twice.
    fn documents(&self) -> anyhow::Result<Vec<serde_yaml::Value>> {
        let yaml = || {
            serde_yaml::Deserializer::from_str(&self.text)
                .map(serde_yaml::Value::deserialize)
                .collect::<Result<_, _>>()
        };
        if !self.looks_like_json() {
            return yaml().map_err(|error| self.explain(error));
        }
        let json = serde_json::Deserializer::from_str(&self.text).into_iter();
        // YAML forgives what JSON does not, such as a comment or a trailing comma.
        json.collect::<Result<_, _>>()
            .or_else(|error| yaml().map_err(|_| error.into()))
    }

    fn looks_like_json(&self) -> bool {
        let start = self
            .text
            .trim_start_matches(|c: char| c == '[' || c.is_whitespace());
        start
            .strip_prefix('{')
            .is_some_and(|rest| rest.trim_start().starts_with('"'))
            && !self.text.lines().any(|line| line.starts_with("---"))
    }

    /// Adds the likely cause to a syntax error, when it is one that does not show in an editor or
    /// that comes of pasting.
    fn explain(&self, error: serde_yaml::Error) -> anyhow::Error {
        let cause = |line: &str| match line.trim_start_matches(' ') {
            line if line.starts_with('\t') => Some("has a tab, and YAML is indented with spaces"),
            line if line.starts_with("```") => Some("is a Markdown fence"),
            line if line.contains('\u{a0}') => Some("has a no-break space"),
            _ => None,
        };
        match (1..)
            .zip(self.text.lines())
            .find_map(|(number, line)| Some((number, cause(line)?)))
        {
            Some((number, cause)) => anyhow::anyhow!("{error}; line {number} {cause}"),
            None => error.into(),
        }
    }
}

fn files(path: &Path) -> anyhow::Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let mut files = Vec::new();
    for entry in fs::read_dir(path)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().to_lowercase();
        // Editors keep their locks and backups in hidden files.
        if !name.starts_with('.')
            && [".yaml", ".yml", ".json"]
                .iter()
                .any(|end| name.ends_with(end))
        {
            files.push(entry.path());
        }
    }
    ensure!(
        !files.is_empty(),
        "the folder has no .yaml, .yml or .json file"
    );
    files.sort();
    Ok(files)
}

fn open(mut document: Value, objects: &mut Vec<Value>) -> anyhow::Result<()> {
    let is_list = document["kind"]
        .as_str()
        .is_some_and(|kind| kind.ends_with("List"));
    if is_list && document["items"].is_array() {
        document = document["items"].take();
    }
    match document {
        Value::Null => {}
        Value::Array(items) => items.into_iter().try_for_each(|item| open(item, objects))?,
        Value::Object(_) => objects.push(document),
        _ => bail!("this is plain text, not a Kubernetes object with an apiVersion and a kind"),
    }
    Ok(())
}
