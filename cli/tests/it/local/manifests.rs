//! Manifests as people save them, and their mistakes.

use super::*;
use crate::{failure, stderr, stdout};

const EXAMPLE: &str = include_str!("../../../../examples/local/pool.yaml");

fn check(files: &[(&str, &[u8])], args: &[&str]) -> (TempDir, std::process::Command) {
    let folder = TempDir::new().unwrap();
    for (name, bytes) in files {
        fs::write(folder.path().join(name), bytes).unwrap();
    }
    let mut command = hitlane(&["local", "--check"]);
    command.args(args).current_dir(&folder);
    (folder, command)
}

fn listing(files: &[(&str, &[u8])], args: &[&str]) -> String {
    stdout(&mut check(files, args).1)
}

#[test]
fn every_way_of_saving_gives_the_same_pool() {
    let one = |bytes: &[u8]| listing(&[("pool.yaml", bytes)], &["-f", "pool.yaml"]);
    let clean = one(EXAMPLE.as_bytes());
    assert_eq!(
        clean
            .lines()
            .last()
            .unwrap()
            .split_whitespace()
            .collect::<Vec<_>>(),
        ["default/assets", "c", "127.0.0.1:9003", "200", "-", "false"]
    );

    let windows = format!("\u{feff}{}", EXAMPLE.replace('\n', "\r\n"));
    let documents: Vec<_> = EXAMPLE.split("---\n").collect();
    let objects: Vec<serde_json::Value> = documents
        .iter()
        .map(|text| serde_yaml::from_str(text).unwrap())
        .collect();
    let list = serde_json::json!({"apiVersion": "v1", "kind": "List", "items": objects});
    let unrelated = "apiVersion: v1\nkind: Service\nspec: {ports: [{port: 80}]}\n---\n---\napiVersion: example.com/v1\nkind: CacheServer\n";
    let variants = [
        windows.clone().into_bytes(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        documents
            .iter()
            .rev()
            .map(|text| format!("---\n{text}"))
            .collect::<String>()
            .into(),
        format!("{unrelated}---\n{EXAMPLE}---\n# the end\n").into(),
        serde_yaml::to_string(&list).unwrap().into(),
        serde_json::to_vec_pretty(&list).unwrap(),
        objects
            .iter()
            .map(|object| object.to_string())
            .collect::<String>()
            .into(),
        objects
            .iter()
            .map(|object| format!("{object:#}\n").replace("  ", "\t"))
            .collect::<String>()
            .into(),
        objects
            .iter()
            .map(|object| format!("{object}\n---\n"))
            .collect::<String>()
            .into(),
        format!("{list} # a comment").into(),
    ];
    for (index, variant) in variants.iter().enumerate() {
        assert_eq!(one(variant), clean, "variant {index}");
    }

    let (pool, servers) = EXAMPLE.split_once("---\n").unwrap();
    let files = [
        ("a.yaml", servers.as_bytes()),
        ("b.YML", pool.as_bytes()),
        ("notes.txt", b"a: ["),
        (".a.yaml", b"a: ["),
    ];
    assert_eq!(listing(&files, &["-f", "a.yaml", "-f", "b.YML"]), clean);
    assert_eq!(listing(&files, &["-f", "."]), clean);
    let (folder, mut piped) = check(&[("pool.yaml", windows.as_bytes())], &["-f", "-"]);
    assert_eq!(
        stdout(piped.stdin(fs::File::open(folder.path().join("pool.yaml")).unwrap())),
        clean
    );
}

#[test]
fn a_mistake_is_refused_with_its_file_object_and_field() {
    let cases = [
        (
            "weight: 200",
            "wieght: 200",
            "pool.yaml: CacheServer c: spec.wieght",
        ),
        ("weight: 200", "weight: -1", "spec.weight"),
        ("weight: 200", "weight: 2000000", "spec.weight"),
        (
            "weight: 200",
            "weight: 200\n  weight: 100",
            "duplicate mapping key `weight`",
        ),
        ("  weight", "\tweight", "has a tab"),
        (
            "kind: ContentPool",
            "kind:\u{a0}ContentPool",
            "line 5 has a no-break space",
        ),
        ("# A pool", "```yaml\n#", "line 1 is a Markdown fence"),
        (
            "duration: 1m",
            "duration: soon",
            "ContentPool assets: spec.handoff.duration",
        ),
        ("handoff:", "handof:", "spec.handof"),
        (
            "  handoff:",
            "  selection: {trials: Sometimes}\n  handoff:",
            "spec.selection.trials",
        ),
        ("127.0.0.1:9002", "127.0.0.1", "CacheServer b: spec.address"),
        (
            "  pool: assets",
            "  pool: asets",
            "spec.pool: there is no ContentPool default/asets",
        ),
        ("name: b", "name: a", "metadata.name: two CacheServers"),
        ("name: b", "name: B", "metadata.name"),
        ("name: b", "name: b\n  namespase: x", "metadata.namespase"),
        (
            "name: assets",
            "name: assets\n  namespace: Shop",
            "metadata.namespace",
        ),
        ("kind: CacheServer", "kind: CacheSever", "kind: "),
        ("kind: CacheServer", "knd: CacheServer", "kind: is missing"),
        (
            "hitlane.dev/v1alpha1\nkind: Cache",
            "hitlnae.dev/v1alpha1\nkind: Cache",
            "apiVersion",
        ),
        ("v1alpha1", "v1", "apiVersion"),
        (
            "apiVersion: hitlane.dev/v1alpha1\nkind: Cache",
            "apiversion: hitlane.dev/v1alpha1\nKind: Cache",
            "apiVersion: is missing",
        ),
        (
            "apiVersion: hitlane.dev/v1alpha1\nkind: CacheServer\n",
            "",
            "apiVersion: is missing",
        ),
        (
            "# A pool",
            "Kind: CacheSever\n---\n#",
            "apiVersion: is missing",
        ),
        (
            "# A pool",
            "A title\n---\n#",
            "document 1: this is plain text",
        ),
    ];
    for (good, bad, cause) in cases {
        let edited = EXAMPLE.replacen(good, bad, 1);
        let message =
            failure(&mut check(&[("pool.yaml", edited.as_bytes())], &["-f", "pool.yaml"]).1);
        assert!(message.contains(cause), "{bad}: {message}");
    }
    assert!(
        failure(&mut check(&[("pool.yaml", b"\n# caf\xe9\n")], &["-f", "pool.yaml"]).1)
            .contains("line 2 is not UTF-8")
    );
}

#[test]
fn a_mistake_in_json_is_explained_as_json() {
    let cases = [
        (
            "{\n\t\"a\": 1\n}\n{\n\t\"a\" 1\n}",
            "expected `:` at line 5",
        ),
        ("{\n\t\"a\": 1,\n\t\"a\": 2\n}", "duplicate mapping key `a`"),
    ];
    for (text, cause) in cases {
        let message = failure(&mut check(&[("a.json", text.as_bytes())], &["-f", "a.json"]).1);
        assert!(
            message.contains(cause) && !message.contains("tab"),
            "{message}"
        );
    }
}

#[test]
fn other_tools_files_and_a_shared_address_get_a_warning() {
    let warnings = |other: &str| {
        let files = [
            ("pool.yaml", EXAMPLE.as_bytes()),
            ("z.yaml", other.as_bytes()),
        ];
        let output = check(&files, &["-f", "."]).1.output().unwrap();
        assert!(output.status.success(), "{output:?}");
        stderr(&output)
    };
    for stray in [
        "resources: [pool.yaml]",
        "kind: Kustomization\nresources: [pool.yaml]",
        "apiVersion: v2\nname: hitlane",
        "- {op: add, path: /spec/weight, value: 1}",
    ] {
        assert!(warnings(stray).contains("z.yaml: skipped"), "{stray}");
    }
    let server = |address| {
        format!(
            "{{apiVersion: hitlane.dev/v1alpha1, kind: CacheServer, metadata: {{name: d}}, spec: {{pool: assets, address: '{address}'}}}}"
        )
    };
    assert!(
        warnings(&server("127.0.0.1:9002"))
            .contains("CacheServer d: spec.address: CacheServer b has 127.0.0.1:9002 too")
    );
    assert_eq!(warnings(&server("127.0.0.1:9004")), "");
}

#[test]
fn a_wrong_flag_is_refused_by_name() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = taken.local_addr().unwrap().to_string();
    let (folder, _) = check(&[("pool.yaml", EXAMPLE.as_bytes())], &[]);
    let cases: [(&[&str], &str); 6] = [
        (&["--xds", "0.0.0.0:0", "--check"], "loopback"),
        (&["--listen", "15080"], "IP:PORT"),
        (
            &["--listen", "video=127.0.0.1:0"],
            "no ContentPool default/video",
        ),
        (&["--listen", &taken], "in use"),
        (&["--xds", "127.0.0.1:0", "--zone", "a"], "--listen"),
        (
            &["--listen", "127.0.0.1:0", "--state", "pool.yaml"],
            "not a state file",
        ),
    ];
    for (args, cause) in cases {
        let message = failure(
            hitlane(&["local", "-f", "pool.yaml"])
                .args(args)
                .current_dir(&folder),
        );
        assert!(message.contains(cause), "{args:?}: {message}");
    }
}

#[test]
fn a_manifest_that_is_too_deep_too_long_or_expands_too_far_is_refused() {
    let aliases = format!(
        "a: &a {}\nb: [{}]",
        "x".repeat(100_000),
        "*a,".repeat(30_000)
    );
    let numbers = "1,".repeat(4 << 20);
    for (text, cause) in [
        (aliases, "ScalarBytes"),
        (format!("a: [{numbers}]"), "Nodes"),
        (format!("{{\"a\": [{numbers}1]}}"), "Nodes"),
        (format!("a: {}", "[".repeat(200_000)), "limit"),
        ("- ".repeat(200_000), "Depth"),
    ] {
        let message = failure(&mut check(&[("a.yaml", text.as_bytes())], &["-f", "a.yaml"]).1);
        assert!(message.contains(cause) && message.len() < 500, "{message}");
    }
}
