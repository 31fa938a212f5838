//! `hitlane replay`, from the command line. The formats and policies are tested in the sim crate.

use std::fs::{self, File};
use std::process::{Command, Stdio};

use hitlane_sim::workload::Zipf;
use serde_json::Value;
use tempfile::TempDir;

use crate::{failure, hitlane, stderr, stdout};

/// A folder with `access.log`: 10,000 requests of 1 KiB, in the combined format.
fn folder() -> TempDir {
    let line = |object| {
        format!(
            "10.0.0.1 - - [21/Dec/2026:05:00:00 +0000] \"GET /{object} HTTP/1.1\" 200 1024 \"-\" \"curl\"\n"
        )
    };
    let folder = TempDir::new().unwrap();
    let log: String = Zipf::new(2000, 1.0, 1).take(10_000).map(line).collect();
    fs::write(folder.path().join("access.log"), log).unwrap();
    folder
}

fn replay(folder: &TempDir, args: &str) -> Command {
    let mut command = hitlane(&["replay"]);
    command
        .args(args.split(' '))
        .current_dir(folder)
        .stdin(Stdio::null());
    command
}

fn json(command: &mut Command) -> Value {
    serde_json::from_str(&stdout(command.arg("--json"))).unwrap()
}

#[test]
fn json_has_every_policy_and_is_the_same_from_a_pipe_and_in_bytes() {
    let folder = folder();
    let result = json(&mut replay(
        &folder,
        "access.log --servers 4 --cache-objects 128 --clients 2",
    ));
    let figure = |policy: &str, name: &str| result["policies"][policy][name].as_f64().unwrap();
    for policy in [
        "round-robin",
        "ketama",
        "maglev",
        "hitlane",
        "one-big-cache",
    ] {
        assert_eq!(figure(policy, "hitRatio"), figure(policy, "byteHitRatio"));
        assert!(figure(policy, "hitRatio") + figure(policy, "originRatio") > 0.999_999);
        assert!(figure(policy, "peakToMean") >= 1.0);
    }
    assert!(figure("hitlane", "hitRatio") > figure("round-robin", "hitRatio") + 0.1);
    assert_eq!(result["input"]["requests"], 10_000);

    let log = File::open(folder.path().join("access.log")).unwrap();
    let piped = json(replay(&folder, "- --servers 4 --cache-size 128Ki --clients 2").stdin(log));
    assert_eq!(piped["policies"], result["policies"]);
}

#[test]
fn a_manifest_gives_the_settings() {
    let folder = folder();
    let manifest = "{apiVersion: hitlane.dev/v1alpha1, kind: ContentPool, metadata: {name: p}, \
                    spec: {selector: {matchLabels: {app: varnish}}, port: http, hot: {mode: Disabled}}}";
    fs::write(folder.path().join("pool.yaml"), manifest).unwrap();
    let peak = |args| {
        json(&mut replay(&folder, args))["policies"]["hitlane"]["peakToMean"]
            .as_f64()
            .unwrap()
    };
    assert!(
        peak("access.log --servers 16 --pool pool.yaml") > peak("access.log --servers 16") + 0.5
    );
}

#[test]
fn a_percentage_scales_after_that_part_of_the_requests() {
    let folder = folder();
    let result = json(&mut replay(
        &folder,
        "access.log --cache-objects 50 --scale 6@25%",
    ));
    assert_eq!(
        result,
        json(&mut replay(
            &folder,
            "access.log --cache-objects 50 --scale 6@2500"
        ))
    );
    assert!(result["policies"]["maglev"]["lowestHitRatioAfterScale"].is_f64());
}

#[test]
fn the_reports_say_what_was_skipped_and_keep_its_text_as_text() {
    let folder = folder();
    let log = fs::read_to_string(folder.path().join("access.log")).unwrap();
    fs::write(
        folder.path().join("<b>.log"),
        format!("{log}<script>alert(1)</script>\n"),
    )
    .unwrap();
    let output = replay(
        &folder,
        "<b>.log --cache-objects 400 --sweep 2,8,16 --html out.html",
    )
    .output()
    .unwrap();
    assert!(
        stderr(&output).contains("skipped 1 line. The first is line 10001"),
        "{output:?}"
    );
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(
        text.contains("fewer requests to the origin") && text.contains("recommend 8 caches"),
        "{text}"
    );

    let page = fs::read_to_string(folder.path().join("out.html")).unwrap();
    assert_eq!(page.matches("<svg xmlns").count(), 6);
    assert!(page.contains("&lt;script&gt;") && page.contains("&lt;b&gt;.log"));
    for forbidden in ["<script", "<b>", "src=", "href=", "url("] {
        assert!(!page.contains(forbidden), "{forbidden}");
    }
}

#[test]
fn one_cache_needs_no_hitlane() {
    assert!(
        stdout(&mut replay(&folder(), "access.log --servers 1"))
            .contains("a plain Service is enough")
    );
}

#[test]
fn figures_that_may_mislead_get_a_warning_in_every_report() {
    let folder = folder();
    let cases = [
        (
            "--cache-objects 50 --scale 2@50%",
            "unfinishedHandoff",
            "At --rate 1000 the log goes on for 5.0s",
        ),
        (
            "--cache-size 512",
            "oversized",
            "of up to 1.00 KiB, so 100.0% of the requests",
        ),
    ];
    for (flags, kind, warning) in cases {
        let args = format!("access.log --html out.html {flags}");
        let output = replay(&folder, &args).output().unwrap();
        assert!(stderr(&output).contains(warning), "{output:?}");
        assert!(
            !String::from_utf8_lossy(&output.stdout).contains("is enough"),
            "{output:?}"
        );
        let page = fs::read_to_string(folder.path().join("out.html")).unwrap();
        assert!(page.contains(warning), "{flags}");
        assert_eq!(
            json(&mut replay(&folder, &args))["caveats"][0]["kind"],
            kind
        );
    }
}

#[test]
fn flags_choose_the_host_and_the_query() {
    let folder = TempDir::new().unwrap();
    let log = "host,path,q\nweb-0,/a,1\nweb-1,/a,1\nweb-2,/a,2\nweb-3,/a,2\n";
    fs::write(folder.path().join("log"), log).unwrap();
    let hits = [
        "log",
        "log --host-field none",
        "log --host-field none --query-field q",
    ]
    .map(|args| json(&mut replay(&folder, args))["policies"]["ketama"]["hitRatio"].clone());
    assert_eq!(hits, [0.0, 0.75, 0.5]);
}

#[test]
fn mistakes_are_named() {
    let folder = folder();
    let cases = [
        ("missing.log", "missing.log: No such file"),
        ("-", "standard input: it is empty"),
        ("access.log --servers 0", "--servers"),
        ("access.log --cache-objects 0", "--cache-objects"),
        ("access.log --cache-size lots", "512Mi"),
        (
            "access.log --cache-size 1Gi --cache-objects 5",
            "cannot be used with",
        ),
        ("access.log --scale 6@20000", "it has 10000 requests"),
        ("- --scale 6@50%", "give a number of requests"),
        ("access.log --html access.log", "would overwrite"),
        ("access.log --html nowhere/out.html", "no such folder"),
        ("access.log --pool missing.yaml", "missing.yaml"),
    ];
    for (args, cause) in cases {
        let message = failure(&mut replay(&folder, args));
        assert!(message.contains(cause), "{args}: {message}");
    }
}

#[test]
fn rotated_files_and_the_usual_spellings_are_taken() {
    let folder = folder();
    fs::copy(
        folder.path().join("access.log"),
        folder.path().join("access.log.1"),
    )
    .unwrap();
    fs::write(folder.path().join("new.log"), "").unwrap();
    let args = "new.log access.log access.log.1 --cache-size 512m --rate 10k --ttl 1h -o json";
    let output = replay(&folder, args).output().unwrap();
    assert!(stderr(&output).contains("512,000,000 bytes. To Varnish and nginx it means 512Mi"));
    let result: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(result["input"]["requests"], 20_000);
    assert_eq!(result["setup"]["rate"], 10_000);
    let ours = &result["policies"]["hitlane"];
    assert!(
        ours["warm"]["hitRatio"].as_f64() > Some(0.995) && ours["hitRatio"].as_f64() < Some(0.95)
    );

    let plan = |rate| {
        stdout(&mut hitlane(&[
            "plan",
            "--service-time",
            "200ms",
            "--tolerance",
            "5s",
            "--drop-rate",
            rate,
            "-o",
            "json",
        ]))
    };
    assert_eq!(plan("5%"), plan("0.05"));
}

#[test]
fn a_verdict_says_how_far_it_can_be_trusted() {
    let folder = folder();
    let text = |args| stdout(&mut replay(&folder, args));
    assert!(text("access.log --cache-objects 100").contains("upper bound"));
    assert!(!text("access.log --cache-objects 100 --ttl 1m").contains("upper bound"));
    fs::write(
        folder.path().join("same"),
        "/var/log/access.log\n".repeat(20),
    )
    .unwrap();
    assert!(text("same").contains("No verdict") && !text("same").contains("Service"));
}

#[test]
fn large_files_are_replayed_in_stripes_and_unknown_ranges_get_no_verdict() {
    let folder = folder();
    let write = |name, text: String| fs::write(folder.path().join(name), text).unwrap();
    let line = |rest: String| {
        format!("10.0.0.1 - - [21/Dec/2026:05:00:00 +0000] \"GET /film HTTP/1.1\" {rest}\n")
    };
    let range = |n: u64| {
        format!(
            "\"bytes {}-{}/200000000\"",
            n % 200 * 1_000_000,
            n % 200 * 1_000_000 + 999_999
        )
    };
    write("whole.log", line("200 200000000".into()).repeat(100));
    write(
        "ranges.log",
        (0..2000)
            .map(|n| line(format!("206 1000000 {}", range(n))))
            .collect(),
    );
    write("bare.log", line("206 1000000".into()).repeat(2000));
    let pool = "{apiVersion: hitlane.dev/v1alpha1, kind: ContentPool, metadata: {name: a}, spec: {stripes: {size: 1Mi}}}";
    write("pool.yaml", pool.into());
    let load = |args: &str| {
        let result = json(&mut replay(&folder, &format!("{args} --cache-size 16Mi")));
        result["policies"]["hitlane"]["warm"]["originRatio"]
            .as_f64()
            .unwrap()
    };
    for log in ["whole.log", "ranges.log"] {
        assert!(load(&format!("{log} --servers 32")) >= 1.0, "{log}");
        assert!(
            load(&format!("{log} --servers 32 --pool pool.yaml")) < 0.02,
            "{log}"
        );
        assert!(
            load(&format!("{log} --servers 2 --pool pool.yaml")) > 0.45,
            "{log}"
        );
    }
    assert!(stdout(&mut replay(&folder, "bare.log --cache-size 16Mi")).contains("No verdict"));
}

#[test]
fn the_live_curve_recommends_what_a_sweep_does() {
    let folder = folder();
    let keys: String = Zipf::new(3200, 0.0, 1)
        .take(90_000)
        .map(|it| format!("{it}\n"))
        .collect();
    fs::write(folder.path().join("keys.txt"), keys).unwrap();
    let size = |more| {
        let args = format!("keys.txt --servers 3 --cache-objects 700{more}");
        json(&mut replay(&folder, &args))["recommendedServers"].as_u64()
    };
    assert_eq!(size(" --sweep 3,5,7"), Some(5));
    assert!(matches!(size(""), Some(5 | 6)));
}
