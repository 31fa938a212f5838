//! The README and the manual: their links lead somewhere, and their pools are valid.

use std::{fs, path::PathBuf};

use crate::{hitlane, stderr};

fn pages() -> Vec<(PathBuf, String)> {
    let root = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("..");
    let docs = fs::read_dir(root.join("docs")).unwrap();
    (docs.map(|entry| entry.unwrap().path()))
        .filter(|path| path.extension().is_some_and(|it| it == "md"))
        .chain(["README.md", "CHANGELOG.md"].map(|name| root.join(name)))
        .map(|path| (path.clone(), fs::read_to_string(path).unwrap()))
        .collect()
}

/// As GitHub makes one.
fn anchor(heading: &str) -> String {
    let text = heading.trim_start_matches('#').trim().to_lowercase();
    let kept = text.replace(|c: char| !c.is_alphanumeric() && !" -_".contains(c), "");
    kept.replace(' ', "-")
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let mut count = 0;
    let mut broken = Vec::new();
    for (page, text) in pages() {
        let links = text.split("](").skip(1).filter_map(|it| it.split_once(')'));
        for (link, _) in links.filter(|(link, _)| !link.contains("://")) {
            let (file, wanted) = link.split_once('#').unwrap_or((link, ""));
            let target = match file {
                "" => page.clone(),
                _ => page.parent().unwrap().join(file),
            };
            let has_heading = || {
                let text = fs::read_to_string(&target).unwrap();
                (text.lines()).any(|line| line.starts_with('#') && anchor(line) == wanted)
            };
            count += 1;
            if !target.exists() || !(wanted.is_empty() || has_heading()) {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(count > 100 && broken.is_empty(), "{count}, {broken:#?}");
}

#[test]
fn every_whole_pool_is_valid() {
    let folder = tempfile::tempdir().unwrap();
    let mut count = 0;
    let file = folder.path().join("pool.yaml");
    for (page, text) in pages() {
        let blocks = text.split("```yaml\n").skip(1);
        let blocks = blocks.filter_map(|it| Some(it.split_once("```")?.0));
        for block in blocks.filter(|block| block.contains("kind: ContentPool\n")) {
            fs::write(&file, block).unwrap();
            let output = hitlane(&["local", "--check", "-f"])
                .arg(&file)
                .output()
                .unwrap();
            assert!(
                match block.contains("\n  cache:") {
                    true => stderr(&output).contains("spec.cache: needs a cluster"),
                    false => output.status.success(),
                },
                "{}: {}",
                page.display(),
                stderr(&output)
            );
            count += 1;
        }
    }
    assert!(count > 10, "{count}");
}
