//! `hitlane cache-config`.

use std::process::Command;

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

#[test]
fn every_flag_shows_in_the_result() {
    let vcl = run("varnish --fill [::1]:9000").unwrap();
    assert!(vcl.contains(".host = \"::1\";") && vcl.contains(".port = \"9000\";"));
    assert!(!vcl.contains("vcl 4") && !vcl.contains('@'));
    let nginx = run("nginx --fill [::1]:9000").unwrap();
    for text in ["server [::1]:9000 ", "listen [::1]:9001 "] {
        assert!(nginx.contains(text), "no {text}");
    }
}

#[test]
fn stripes_come_alone_or_after_fill() {
    let alone = run("nginx --stripes 2Mi").unwrap();
    assert!(alone.contains("slice 2048k;") && !alone.contains("hitlane_agent"));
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
            "--key ${host}@PORT@@SECRET@$uri;",
            "${host}@PORT@@SECRET@$uri",
        ),
        ("--key $uri --stripes 1Mi", "$uri$hitlane_stripe"),
        (
            "--key $uri$hitlane_stripe --stripes 1Mi",
            "$uri$hitlane_stripe",
        ),
    ] {
        let text = run(&format!(
            "nginx --fill 127.0.0.1:9000 --cache-path /c {args}"
        ))
        .unwrap();
        assert!(
            text.contains(&format!(" $request_uri {line} $request_id\";")),
            "{args}: {text}"
        );
    }
}

#[test]
fn nginx_fills_only_with_both_its_key_and_its_folder() {
    let fills = |args| {
        let text = run(args).unwrap();
        text.lines().any(|line| line.trim() == "hitlane.* fill;")
    };
    assert!(fills("nginx --key $uri --cache-path /c"));
    for args in ["nginx", "nginx --key $uri", "nginx --cache-path /c"] {
        assert!(!fills(args), "{args}");
    }
}

#[test]
fn each_configuration_has_a_secret_of_its_own() {
    for args in ["varnish", "nginx --part http"] {
        assert_ne!(run(args).unwrap(), run(args).unwrap());
    }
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
        ("varnish --cache-path /c", "are for nginx"),
        ("nginx --cache-path c", "the whole path"),
        ("varnish --valid 1m", "--stripes"),
        (
            "varnish --fill 0.0.0.0:9000",
            "the address that the cache connects to",
        ),
        ("nginx --fill 127.0.0.1:65535", "the next port"),
        ("nginx --stripes 8m", "such as 8Mi"),
        ("nginx --stripes 1Ki", "from 4Ki to 1Gi"),
        ("nginx --stripes 8Mi --valid 1m", "is for Varnish"),
        ("squid", "varnish, nginx"),
    ] {
        let error = run(args).unwrap_err();
        assert!(error.contains(words), "{args}: {error}");
    }
}
