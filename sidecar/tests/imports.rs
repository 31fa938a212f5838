//! Imports point one way: no files of the sidecar, or of the operator, use each other in a circle.
#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use regex::Regex;

/// The sidecar's folders. Each may use only those after it.
const LAYERS: [&str; 10] = [
    "fill",
    "downstream",
    "handlers",
    "purge",
    "stripes",
    "exchange",
    "pool",
    "upstream",
    "io",
    "message",
];

/// Each module, such as `crate::io::socket`, with its code. Tests and comments are left out.
fn read(folder: &Path, module: &str, modules: &mut BTreeMap<String, String>) {
    let skipped = Regex::new(r"(?m)//.*$|^#\[cfg\(.*test.*\]\nmod tests \{(?s:.*)").unwrap();
    for path in fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        let name = match path.file_stem().unwrap().to_str().unwrap() {
            "tests" | "fixtures" | "main" => continue,
            "lib" => module.to_owned(),
            stem => format!("{module}::{stem}"),
        };
        if path.is_dir() {
            read(&path, &name, modules);
        } else {
            let code = fs::read_to_string(path).unwrap();
            modules.insert(name, skipped.replace_all(&code, "").into_owned());
        }
    }
}

/// Every path in some code, with the braces of `use` multiplied out.
fn paths(code: &str) -> Vec<String> {
    let token = Regex::new(r"\w+(::\w+)*(::\{)?|[{}]").unwrap();
    let mut prefixes = vec![String::new()];
    let mut paths = Vec::new();
    for token in token.find_iter(code).map(|token| token.as_str()) {
        let prefix = prefixes.last().cloned().unwrap_or_default();
        match token.strip_suffix('{') {
            Some(start) => prefixes.push(prefix + start),
            None if token == "}" => _ = prefixes.pop(),
            None => paths.push(prefix + token),
        }
    }
    paths
}

/// For each file of a crate, the other files that it uses.
fn imports(source: &str) -> BTreeMap<String, BTreeSet<String>> {
    let mut modules = BTreeMap::new();
    read(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join(source),
        "crate",
        &mut modules,
    );
    let resolve = |module: &str, path: String| {
        let mut path = match path.split_once("::")? {
            ("crate", _) => path,
            ("super", rest) => format!("{}::{rest}", module.rsplit_once("::")?.0),
            _ => format!("{module}::{path}"),
        };
        while !modules.contains_key(&path) {
            path.truncate(path.rfind("::")?);
        }
        (path != module).then_some(path)
    };
    let used = |(module, code): (&String, &String)| {
        let paths = paths(code).into_iter();
        (
            module.clone(),
            paths.filter_map(|path| resolve(module, path)).collect(),
        )
    };
    modules.iter().map(used).collect()
}

/// The files that are in a circle, or use one that is.
fn tangled(mut imports: BTreeMap<String, BTreeSet<String>>) -> Vec<String> {
    let is_leaf =
        |used: &BTreeSet<_>, all: &BTreeMap<_, _>| !used.iter().any(|it| all.contains_key(it));
    while let Some((leaf, _)) = imports.iter().find(|(_, used)| is_leaf(used, &imports)) {
        imports.remove(&leaf.clone());
    }
    imports.into_keys().collect()
}

#[test]
fn no_files_use_each_other_in_a_circle() {
    for source in ["src", "../operator/src"] {
        assert_eq!(tangled(imports(source)), [""; 0], "{source}");
    }
    let mut bent = imports("src");
    let socket = bent.get_mut("crate::io::socket").unwrap();
    socket.insert("crate::proxy".into());
    assert!(tangled(bent).contains(&"crate::handlers::request".into()));
}

#[test]
fn a_folder_of_the_sidecar_uses_only_those_below_it() {
    let layer = |module: &str| {
        LAYERS
            .iter()
            .position(|&layer| module.split("::").nth(1) == Some(layer))
    };
    for (module, used) in imports("src") {
        for used in used {
            assert!(layer(&used) >= layer(&module), "{module} uses {used}");
        }
    }
}
