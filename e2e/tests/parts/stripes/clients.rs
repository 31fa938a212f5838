//! examples/models, with real clients.

use anyhow::{Result, ensure};
use hitlane_e2e::command::{command, output, run};
use hitlane_e2e::{manifests, sandboxed};

use crate::cache;
use crate::managed::NGINX;
use crate::sandbox::{Process, edit, path, read, write, written};
use crate::tier::Tier;

const LENGTH: usize = 40 << 20;

fn hub() -> Result<Process> {
    let text = cache::configuration("examples/models/1-hub.yaml", "nginx.conf")?;
    let text = edit(&text, " /tmp/", " /cache/")?;
    let text = edit(&text, "/dev/stdout", "/cache/../sent.txt")?;
    let text = edit(&text, "root /tmp", "root /cache/..")?;
    cache::nginx_from("hub", "127.0.0.2:80", &edit(&text, "8080", "127.0.0.2:80")?)
}

#[sandboxed]
fn curl_aria2_and_huggingface_hub_share_one_copy() -> Result<()> {
    let model: String = (0..LENGTH / 8).map(|line| format!("{line:07}\n")).collect();
    write("model.bin", &model)?;
    let _hub = hub()?;
    let objects = manifests::parse(&read("examples/models/2-pool.yaml")?)?;
    let spec = &objects[0]["spec"];
    let spec = format!("stripes: {}, key: {}", spec["stripes"], spec["key"]);
    let config = cache::configuration("examples/models/2-pool.yaml", "server.conf")?;
    let Tier {
        pool,
        relays: _relays,
        ..
    } = Tier::before("hub:80", NGINX, &config, &spec, "")?;
    let endpoint = format!("http://{}", pool.front());
    let folder = path("").display().to_string();
    let url = format!("{endpoint}/acme/tiny/resolve/main/model.bin");
    let check = |file: &str| {
        ensure!(written(file)? == model, "{file} differs");
        Ok(())
    };

    output(&format!(
        "aria2c -q -x6 -s6 -k3M -d {folder} -o aria2 {url}"
    ))?;
    check("aria2")?;

    write("curl", &model[..12_345_678])?;
    let status = output(&format!(
        "curl -sSfL -C - -w %{{http_code}} -o {folder}curl {url}"
    ))?;
    ensure!(status == "206");
    check("curl")?;

    let mut python = command(&format!(
        "python3 e2e/tests/parts/stripes/hub_client.py {folder}hf"
    ));
    python.env("PYTHONPATH", std::env::var("HITLANE_E2E_HUB_CLIENT")?);
    check(
        run(
            python
                .env("HF_ENDPOINT", &endpoint)
                .env("HF_HOME", path("home")),
            "",
        )?
        .trim(),
    )?;

    let log = written("sent.txt")?;
    let sizes = log
        .lines()
        .filter_map(|line| line.strip_prefix("blobs /model.bin "));
    let sent: usize = sizes.flat_map(str::parse::<usize>).sum();
    ensure!(sent == LENGTH, "the blob store has sent {sent} bytes");
    ensure!(pool.metric("striped_downloads_total", "")? >= 4);
    Ok(())
}
