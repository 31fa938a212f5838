//! `hitlane cache-config`, and the examples' copies of what it prints.

use std::{fs, path::Path, process::Command};

fn run(args: &str) -> Result<String, String> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_hitlane"));
    let args = args.split(' ').map(|word| word.trim_matches('\''));
    let output = (command.arg("cache-config").args(args).output()).unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    match output.status.success() {
        true => Ok(text(output.stdout)),
        false => Err(text(output.stderr)),
    }
}

fn check_example(example: &str, feature: &str, args: &str, files: &[(&str, &str)]) {
    let mut manifest = format!(
        "# What `hitlane cache-config {args}` prints, unchanged.\n\
         apiVersion: v1\nkind: ConfigMap\nmetadata:\n  name: {example}-{feature}\ndata:\n"
    );
    for (name, part) in files {
        manifest += &format!("  {name}: |\n");
        for line in run(&format!("{args}{part}")).unwrap().lines() {
            manifest += format!("    {line}").trim_end();
            manifest += "\n";
        }
    }
    let path = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join(format!("../examples/{example}/2-{feature}.yaml"));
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
    check_example("varnish", "fill", "varnish", &[("hitlane.vcl", "")]);
    let parts = [
        ("hitlane-http.conf", " --part http"),
        ("hitlane-server.conf", " --part server"),
        ("hitlane-location.conf", " --part location"),
    ];
    check_example("nginx", "fill", "nginx --key '$host$request_uri'", &parts);
    check_example("models", "stripes", "nginx --stripes 8Mi", &parts);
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
fn stripes_come_alone_or_after_fill() {
    let alone = run("nginx --stripes 2Mi").unwrap();
    assert!(alone.contains("slice 2048k;") && !alone.contains("hitlane_fill"));
    let both = run("varnish --stripes 2Mi --fill 127.0.0.1:9000 --valid 1h").unwrap();
    let (fill, stripes) = both.split_once("# Stripes for Hitlane").unwrap();
    assert!(fill.contains(".port = \"9000\";") && stripes.contains("ttl = 3600s"));
    assert!(!both.contains('@'));
}

#[test]
fn the_key_stays_text_and_covers_stripes() {
    for (args, line) in [
        ("--key $host$request_uri", "$host$request_uri"),
        ("--key \"$host;#{$uri}\";", "$host;#{$uri}"),
        (
            "--key ${host}@PORT@@HAS_KEY@$uri;",
            "${host}@PORT@@HAS_KEY@$uri",
        ),
        ("--key $uri --stripes 1Mi", "$uri$hitlane_stripe"),
        (
            "--key $uri$hitlane_stripe --stripes 1Mi",
            "$uri$hitlane_stripe",
        ),
    ] {
        let text = run(&format!("nginx --fill 127.0.0.1:9000 {args}")).unwrap();
        assert!(
            text.contains(&format!("fill \"$request_id {line} $request_id\";")),
            "{args}: {text}"
        );
    }
    assert!(!run("nginx").unwrap().contains("$request_id"));
}

#[test]
fn a_mistake_is_named() {
    for (args, words) in [
        ("varnish --key $uri", "are for nginx"),
        ("nginx --key=", "single quotes"),
        ("nginx --key ://", "single quotes"),
        ("nginx --key $scheme$proxy_host$request_uri", "$proxy_host"),
        ("nginx --key ${PROXY_PORT}$uri", "$proxy_port"),
        ("nginx --key $host\"$uri", "a quote"),
        ("nginx --key $host\n$uri", "a line break"),
        ("varnish --valid 1m", "are for nginx"),
        (
            "varnish --fill 0.0.0.0:9000",
            "the address that the cache connects to",
        ),
        ("nginx --fill 127.0.0.1:65535", "the next port"),
        ("nginx --stripes 8m", "such as 8Mi"),
        ("nginx --stripes 1Ki", "from 4Ki to 1Gi"),
        ("nginx --stripes 8Mi --valid 1m", "is for fill"),
        ("squid", "varnish, nginx"),
    ] {
        let error = run(args).unwrap_err();
        assert!(error.contains(words), "{args}: {error}");
    }
}
