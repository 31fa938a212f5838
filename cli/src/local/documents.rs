//! From files as people save them to Kubernetes objects, not yet typed.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use serde::de::IgnoredAny;
use serde_json::Value;
use serde_saphyr::UserMessageFormatter;

/// These are far above any real manifest. The largest pool, as `kubectl get` prints it, has 600,000 values.
const MAX_FILE: u64 = 16 << 20;
const MAX_IN_ALL: usize = 64 << 20;
const MAX_DEPTH: usize = 64;

/// Those that aliases stand for count too.
const MAX_VALUES: usize = 1_000_000;
const MAX_TEXT: usize = 32 << 20;

/// How to read YAML's unquoted words.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Dialect {
    /// `no` is a word, such as a zone's name.
    Plain,
    /// It is false, and `0644` is octal. An object that is printed again must mean what it did.
    Kubectl,
}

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
        let mut bytes = 0;
        for path in paths {
            for file in files(path).with_context(|| path.display().to_string())? {
                let name = file.display().to_string();
                let source = Self::read(&name, File::open(&file).context(name.clone())?)?;
                bytes += source.text.len();
                ensure!(
                    bytes <= MAX_IN_ALL,
                    "with {name}, the manifests are over {} MiB in all",
                    MAX_IN_ALL >> 20
                );
                sources.push(source);
            }
        }
        Ok(sources)
    }

    /// Reads UTF-8, or UTF-16 with a byte-order mark.
    pub fn read(name: &str, source: impl Read) -> anyhow::Result<Self> {
        let mut bytes = Vec::new();
        hitlane_logs::text::decode(source)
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
            anyhow!("{name}: line {line} is not UTF-8; save the file as UTF-8")
        })?;
        ensure!(
            !text.contains('\0'),
            "{name} is binary data, UTF-32, or UTF-16 with no byte-order mark; save it as UTF-8"
        );
        // Files joined with `cat` have byte-order marks in the middle.
        Ok(Self {
            name: name.to_owned(),
            text: text.replace('\u{feff}', ""),
        })
    }

    /// Its YAML documents, each with its comments.
    pub(crate) fn split(&self) -> Vec<Self> {
        let mut texts = vec![String::new()];
        for line in self.text.split_inclusive('\n') {
            let rest = line.strip_prefix("---");
            match rest.filter(|it| it.is_empty() || it.starts_with(char::is_whitespace)) {
                Some(rest) => texts.push(rest.trim_start().into()),
                None => texts
                    .last_mut()
                    .into_iter()
                    .for_each(|it| it.push_str(line)),
            }
        }
        let name = || self.name.clone();
        texts
            .into_iter()
            .map(|text| Self { name: name(), text })
            .collect()
    }

    /// Every object of every YAML or JSON document, with each `List` opened.
    pub(crate) fn objects(&self, dialect: Dialect) -> anyhow::Result<Vec<Value>> {
        let mut objects = Vec::new();
        for (index, document) in self.documents(dialect)?.into_iter().enumerate() {
            open(document, &mut objects).with_context(|| format!("document {}", index + 1))?;
        }
        Ok(objects)
    }

    /// YAML's documents, or JSON values one after another, as `jq` prints them. Reading those as YAML too
    /// keeps them to the same limits, and refuses a key that is given twice.
    fn documents(&self, dialect: Dialect) -> anyhow::Result<Vec<Value>> {
        let read_yaml = |text: &str| read_yaml(text, dialect);
        if !self.looks_like_json() {
            return read_yaml(&self.text).map_err(|error| self.explain(error));
        }
        let mut values = serde_json::Deserializer::from_str(&self.text).into_iter::<IgnoredAny>();
        let mut documents = Vec::new();
        let mut start = 0;
        while let Some(value) = values.next() {
            // YAML forgives what JSON does not, such as a comment or a trailing comma.
            if let Err(error) = value {
                return read_yaml(&self.text).map_err(|_| error.into());
            }
            documents.push(&self.text[start..values.byte_offset()]);
            start = values.byte_offset();
        }
        read_yaml(&documents.join("\n--- "))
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
    fn explain(&self, error: anyhow::Error) -> anyhow::Error {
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
            Some((number, cause)) => anyhow!("{error}; line {number} {cause}"),
            None => error,
        }
    }
}

fn read_yaml(text: &str, dialect: Dialect) -> anyhow::Result<Vec<Value>> {
    let options = serde_saphyr::options! {
        strict_booleans: dialect == Dialect::Plain,
        legacy_octal_numbers: dialect == Dialect::Kubectl,
        with_snippet: false,
        budget: serde_saphyr::budget! {
            max_depth: MAX_DEPTH,
            max_nodes: MAX_VALUES,
            max_events: 4 * MAX_VALUES,
            max_documents: MAX_VALUES,
            max_merge_keys: MAX_VALUES,
            max_total_scalar_bytes: MAX_TEXT,
            enforce_alias_anchor_ratio: false,
        },
    };
    serde_saphyr::from_multiple_with_options(text, options)
        .map_err(|error| anyhow!(error.render_with_formatter(&UserMessageFormatter)))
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
