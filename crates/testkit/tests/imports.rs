//! Imports point one way: in no crate do files use each other in a circle.
#![cfg(test)]

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use regex::Regex;

/// The sidecar's modules. Each may use only those after it.
const LAYERS: [&str; 10] = [
    "agent",
    "downstream",
    "handlers",
    "purge",
    "stripes",
    "exchange",
    "pool",
    "fill",
    "io",
    "message",
];

static SKIPPED: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(
        r##"(?m)//.*$|'\\?"'|r#"(?s:.*?)"#|"(?s:\\.|[^"\\])*"|^mod tests(?-u:\b)(;|(?s:.*))"##,
    )
    .unwrap()
});
static MODULE: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"mod (\w+);").unwrap());
static TOKEN: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"(?-u)\w+(::\w+)*(::\{)?|[{}]").unwrap());

/// For each module, such as `crate::io::pipe`, the other modules whose items it uses.
type Imports = BTreeMap<String, BTreeSet<String>>;

fn checkout() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
}

/// The root file of every library, program, test program and benchmark that has a folder.
fn roots(folder: &Path) -> Vec<PathBuf> {
    let find = |path: PathBuf| match path.file_name().unwrap().to_str().unwrap() {
        "lib.rs" | "main.rs" => vec![path],
        name if path.is_dir() && name != "target" && !name.starts_with('.') => roots(&path),
        _ => Vec::new(),
    };
    entries(folder).flat_map(find).collect()
}

/// Each module with its code. Unit tests, comments and strings are left out.
fn read(file: &Path, folder: &Path, module: &str, modules: &mut BTreeMap<String, String>) {
    let code = fs::read_to_string(file).unwrap();
    let code = SKIPPED.replace_all(&code, "");
    for declared in MODULE.captures_iter(&code) {
        let child = folder.join(&declared[1]);
        let name = format!("{module}::{}", &declared[1]);
        read(&child.with_extension("rs"), &child, &name, modules);
    }
    modules.insert(module.into(), code.into_owned());
}

/// Every path in a module's code, from the crate's root and with the braces of `use` multiplied out.
fn paths(module: &str, code: &str) -> Vec<String> {
    let mut prefixes = vec![String::new()];
    let mut paths = Vec::new();
    for token in TOKEN.find_iter(code).map(|token| token.as_str()) {
        let prefix = prefixes.last().cloned().unwrap_or_default();
        match token.strip_suffix('{') {
            Some(start) => prefixes.push(prefix + start),
            None if token == "}" => _ = prefixes.pop(),
            None => paths.push((prefix + token).replace("::self", "")),
        }
    }
    let parent = module.rsplit_once("::").unwrap_or_default().0;
    let absolute = |path: String| match path.split_once("::")? {
        ("crate", _) => Some(path),
        ("super", rest) => Some(format!("{parent}::{rest}")),
        (_, _) => Some(format!("{module}::{}", path.trim_start_matches("self::"))),
    };
    paths.into_iter().filter_map(absolute).collect()
}

fn imports(root: &Path) -> Imports {
    let mut modules = BTreeMap::new();
    read(root, root.parent().unwrap(), "crate", &mut modules);
    // Each `use` gives an item another path, in the module that has the `use`.
    let statement = Regex::new(r"(?-u:\b)use [^;]*;").unwrap();
    let mut aliases = BTreeMap::new();
    for (module, code) in &modules {
        for path in (statement.find_iter(code)).flat_map(|it| paths(module, it.as_str())) {
            aliases.insert(
                format!("{module}::{}", path.rsplit("::").next().unwrap()),
                path,
            );
        }
    }
    let home = |mut path: String| loop {
        let mut ends = path.match_indices("::").map(|it| it.0).chain([path.len()]);
        let end = ends.find(|&end| !modules.contains_key(&path[..end]))?;
        match aliases.get(&path[..end]) {
            Some(target) if !target.starts_with(&path[..end]) => path.replace_range(..end, target),
            _ => return Some(path[..end].rsplit_once("::")?.0.to_owned()),
        }
    };
    let used = |module: &String| {
        let homes = paths(module, &modules[module]).into_iter().filter_map(home);
        (module.clone(), homes.filter(|it| it != module).collect())
    };
    modules.keys().map(used).collect()
}

/// The modules that are in a circle, with what they use of it.
fn circles(mut imports: Imports) -> Imports {
    loop {
        let before = imports.clone();
        let is_used = |module: &String| before.values().any(|used| used.contains(module));
        imports.retain(|module, used| {
            used.retain(|it| before.contains_key(it));
            !used.is_empty() && is_used(module)
        });
        if imports == before {
            return imports;
        }
    }
}

#[test]
fn no_files_use_each_other_in_a_circle() {
    let roots = roots(&checkout());
    let found = roots.iter().map(|root| (root, circles(imports(root))));
    let found: Vec<_> = found.filter(|it| !it.1.is_empty()).collect();
    assert!(roots.len() > 20 && found.is_empty(), "{found:#?}");
}

#[test]
fn a_circle_through_a_re_export_is_found() {
    let mut bent = imports(&checkout().join("crates/routing/src/lib.rs"));
    // The router has `Table` from the crate's root.
    assert!(bent["crate::router"].contains("crate::table"));
    bent.get_mut("crate::table")
        .unwrap()
        .insert("crate::router".into());
    assert!(circles(bent).contains_key("crate::router"));
}

#[test]
fn a_folder_of_the_sidecar_uses_only_those_below_it() {
    let layer = |module: &str| {
        // A filled body is a part of its exchange, and the forwarder of its pool.
        let module = module
            .replace("fill::resume", "exchange")
            .replace("purge::forwarder", "pool");
        let name = module.trim_start_matches("crate::");
        LAYERS.iter().position(|layer| name.starts_with(layer))
    };
    let mut upward = imports(&checkout().join("sidecar/src/lib.rs"));
    upward.retain(|module, used| {
        used.retain(|used| layer(used).is_some() && layer(used) < layer(module));
        !used.is_empty()
    });
    assert!(upward.is_empty(), "{upward:#?}");
}
