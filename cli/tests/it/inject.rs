//! `hitlane inject`, with no cluster.

use std::{fs, sync::LazyLock};

use serde::Deserialize;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::*;

const POOL: &str = "# Mine.
apiVersion: hitlane.dev/v1alpha1
kind: ContentPool
metadata: {name: shop}
spec: {origin: {url: 'http://web'}, retry: {on: [502]}, purge: {methods: [A$B]}}
";

const APP: &str = "apiVersion: batch/v1
kind: CronJob
metadata: {name: app}
spec:
  jobTemplate:
    spec:
      template:
        metadata:
          labels: {hitlane.dev/inject: 'true'}
          annotations: {hitlane.dev/pools: 'shop, other=15081'}
        spec:
          automountServiceAccountToken: no
          containers: [{name: app, env: [{name: A, value: 'yes'}, {name: B, value: '0644'}]}]
          volumes: [{name: own, secret: {secretName: own, defaultMode: 0644}}]
";

fn inject(manifest: &str) -> Command {
    let folder = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap().keep();
    static AUTHORITY: LazyLock<String> =
        LazyLock::new(|| rcgen::generate_simple_self_signed([]).unwrap().cert.pem());
    fs::write(folder.join("ca.crt"), &*AUTHORITY).unwrap();
    fs::write(folder.join("app.yaml"), manifest).unwrap();
    let mut command = hitlane(&[
        "inject",
        "app.yaml",
        "--image",
        "i",
        "--ca-file",
        "ca.crt",
        "-n",
        "a",
    ]);
    command.current_dir(folder);
    command
}

#[test]
fn it_adds_the_sidecar_once_and_changes_the_meaning_of_nothing() {
    let output = inject(&format!("---\n{POOL}--- # The app.\n{APP}"))
        .output()
        .unwrap();
    assert!(
        stderr(&output).contains("ContentPool a/other is not known"),
        "{output:?}"
    );
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(
        text.starts_with(POOL) && text.contains("value: \"yes\""),
        "{text}"
    );
    assert_eq!(stdout(&mut inject(&text)), text);

    let job =
        Value::deserialize(serde_yaml::Deserializer::from_str(&text).last().unwrap()).unwrap();
    let pod = &job["spec"]["jobTemplate"]["spec"]["template"];
    assert_eq!(
        pod["metadata"]["labels"],
        json!({"hitlane.dev/inject": "manual"})
    );
    let spec = &pod["spec"];
    assert_eq!(spec["automountServiceAccountToken"], false);
    assert_eq!(spec["volumes"][0]["secret"]["defaultMode"], 0o644);
    assert_eq!(spec["containers"][0]["env"][1]["value"], "0644");
    let args = spec["initContainers"][0]["args"].to_string();
    assert!(
        args.contains("--pool=a/shop") && args.contains("web:80") && args.contains("A$$B"),
        "{args}"
    );
}

#[test]
fn a_wrong_manifest_gets_an_error_and_no_output() {
    for (manifest, words) in [
        (
            APP.replace("15081", "port"),
            "CronJob app: annotation hitlane.dev/pools",
        ),
        (
            APP.replace("containers: [", "containers: [7, "),
            "CronJob app: invalid type",
        ),
        (format!("{POOL}---\na: b: c"), "line 7"),
        (
            format!(
                "{POOL}---\n{}",
                APP.replace("{name: app}", "{name: app, namespace: b}")
                    .replace("'shop,", "'a/shop,")
            ),
            "make it web.a",
        ),
        (
            APP.replace(
                "  jobTemplate:",
                "  selector: {matchLabels: {hitlane.dev/inject: 'true'}}\n  jobTemplate:",
            ),
            "its selector",
        ),
    ] {
        let output = inject(&manifest).output().unwrap();
        assert!(
            output.stdout.is_empty() && failure(&mut inject(&manifest)).contains(words),
            "{output:?}"
        );
    }
}
