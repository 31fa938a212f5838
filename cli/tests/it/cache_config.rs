//! `hitlane cache-config`, and the examples' copies of what it prints.

use std::{fs, path::Path, process::Command};

fn run(args: &str) -> Result<String, String> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_hitlane"));
    let output = (command.arg("cache-config").args(args.split(' ')).output()).unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    match output.status.success() {
        true => Ok(text(output.stdout)),
        false => Err(text(output.stderr)),
    }
}

fn check_example(cache: &str, files: &[(&str, &str)]) {
    let mut manifest = format!(
        "# What `hitlane cache-config {cache}` prints, unchanged.\n\
         apiVersion: v1\nkind: ConfigMap\nmetadata:\n  name: {cache}-fill\ndata:\n"
    );
    for (name, args) in files {
        manifest += &format!("  {name}: |\n");
        for line in run(args).unwrap().lines() {
            manifest += format!("    {line}").trim_end();
            manifest += "\n";
        }
    }
    let path =
        Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../examples/{cache}/2-fill.yaml"));
    if std::env::var_os("HITLANE_REGENERATE").is_some() {
        fs::write(&path, &manifest).unwrap();
    }
    let is_current = fs::read_to_string(&path).unwrap() == manifest;
    assert!(
        is_current,
        "{path:?} is out of date: run this test with HITLANE_REGENERATE=1"
    );
}

#[test]
fn the_examples_have_what_it_prints() {
    check_example("varnish", &[("hitlane.vcl", "varnish")]);
    let parts = [
        ("hitlane-http.conf", "nginx --part http"),
        ("hitlane-server.conf", "nginx --part server"),
        ("hitlane-location.conf", "nginx --part location"),
    ];
    check_example("nginx", &parts);
}

#[test]
fn every_flag_shows_in_the_result() {
    let vcl = run("varnish --fill [::1]:9000").unwrap();
    assert!(vcl.contains(".host = \"::1\";") && vcl.contains(".port = \"9000\";"));
    assert!(!vcl.contains("vcl 4") && !vcl.contains('@'));
    let nginx = run("nginx --fill [::1]:9000 --valid 10m").unwrap();
    for text in [
        "server [::1]:9000 ",
        "listen [::1]:9001 ",
        "$upstream_cache_status 600",
    ] {
        assert!(nginx.contains(text), "no {text}");
    }
}

#[test]
fn a_mistake_is_named() {
    for (args, words) in [
        ("varnish --valid 1m", "are for nginx"),
        (
            "varnish --fill 0.0.0.0:9000",
            "the address that the cache connects to",
        ),
        ("nginx --fill 127.0.0.1:65535", "the next port"),
        ("squid", "varnish, nginx"),
    ] {
        let error = run(args).unwrap_err();
        assert!(error.contains(words), "{args}: {error}");
    }
}
