//! The upgrade from the earlier version that `e2e/run slow` builds, as docs/tasks/operations.md gives it.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use hitlane_e2e::command::Daemon;
use hitlane_e2e::testbed::Load;
use hitlane_e2e::{Client, Layout, manifests, scenario, until_true, write_at_once};
use rustix::process::{Pid, Signal, kill_process};

use super::*;

const CRDS: [&str; 2] = [
    "crd/contentpools.hitlane.dev",
    "crd/cacheservers.hitlane.dev",
];

fn previous(part: &str) -> Result<PathBuf> {
    Ok(Path::new(&std::env::var("HITLANE_E2E_PREVIOUS")?).join(part))
}

fn sidecar_image(s: &Scenario, client: &Client) -> Result<Value> {
    Ok(s.get("pods", client.pod())?["spec"]["initContainers"][0]["image"].take())
}

#[scenario("previous")]
fn slow_exclusive_own_node_an_upgrade_from_the_previous_version_moves_no_key(
    s: &Scenario,
) -> Result<()> {
    release::uninstall()?;
    s.kubectl(&[&["delete"], &CRDS[..]].concat())?;
    let gateway = json!([{"name": "gateway", "namespace": s.namespace(), "pool": "varnish"}]);
    let values = [
        "--set=image.tag=previous",
        &format!("--set-json=gateways={gateway}"),
    ];
    release::install(&previous("chart")?.to_string_lossy(), &values)?;
    let stack = Stack::start(s, &Layout::default())?;
    s.ready_pods("hitlane.dev/gateway=gateway", 2)?;
    assert_eq!(sidecar_image(s, &stack.clients[0])?, "hitlane:previous");

    // With a history, the table is not what a fresh start would give.
    let weigh = |member: &str, weight: u32| {
        s.patch_member(member, json!({"weight": weight}))?;
        until("the pool has settled on the weight", || {
            ensure!(s.get("cacheservers", member)?["status"]["weight"] == weight);
            let pool = s.get("contentpools", "varnish")?;
            ensure!(api::condition(&pool, "Settled")["status"] == "True");
            Ok(pool["status"]["table"]["members"].clone())
        })
    };
    let table = weigh("varnish-0", 170)?;
    await_recovery(s, &stack, "before the upgrade")?;
    let owners = stack.agreed_owners(3)?;
    stack.clients[0].start(&Load::default())?;
    stack.clients[1].start(&Load {
        via: "http://gateway".into(),
        ..Load::default()
    })?;
    stack.await_requests(200)?;

    let flags = ["--reset-then-reuse-values", "--set=image.tag=", "--wait"];
    let upgrade = [&["upgrade", release::NAME, release::CHART], &flags[..]].concat();
    timed("helm upgrade", || release::helm(&upgrade))?;
    until_true("the old replicas are gone", || {
        Ok(release::operators()?.len() == 2)
    })?;
    await_recovery(s, &stack, "old sidecars follow the new operator")?;
    assert_eq!(weigh("varnish-0", 170)?, table);
    assert_eq!(stack.agreed_owners(3)?, owners);
    s.kubectl(&["explain", "contentpool.spec.fill"])?;

    s.apply(&[manifests::clients("new", 1, "varnish")])?;
    let new = Client::find(s, "app=new", 1)?.remove(0);
    assert_ne!(sidecar_image(s, &new)?, "hitlane:previous");
    assert_eq!(new.owners(owners.len())?, owners);
    s.scale("statefulsets", "varnish", 4)?;
    s.settled("varnish", 4)?;
    until_true("old and new sidecars agree after a scale-out", || {
        Ok(new.owners(owners.len())? == stack.agreed_owners(4)?)
    })?;
    await_clients(s, 5)?;
    stack.finish_load()?;
    release::restore()
}

#[test]
#[ignore = "needs a cluster"]
fn slow_own_node_the_previous_versions_state_file_gives_the_same_table() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let runtime = Builder::new_multi_thread().enable_all().build()?;
    let write = |members: &[u16]| {
        let pool = manifests::pool("varnish", &json!({"handoff": {"duration": "0s"}}));
        let server = |n| manifests::server(&format!("m{n}"), "varnish", "127.0.0.1:6443");
        let objects = members.iter().map(server).chain([pool]);
        let text = Vec::from_iter(objects.map(|it| it.to_string())).join("\n---\n");
        // `hitlane local` does not start on a file that is half written.
        write_at_once(folder.path(), "pool.yaml", &text)
    };
    // Takes `hitlane local` through some sets of members, and gives the last table's.
    let run = |program: &Path, state: &str, history: &[&[u16]]| {
        write(history[0])?;
        let mut local = Command::new(program);
        local.args([
            "local",
            "-f=pool.yaml",
            "--xds=127.0.0.1:18019",
            "--state",
            state,
        ]);
        let log = folder.path().join("log");
        local.current_dir(&folder).stderr(File::create(&log)?);
        let mut local = Daemon(local.spawn()?);
        let config = ClientConfig::new("http://127.0.0.1:18019".parse()?, "probe".to_owned());
        let pool = "default/varnish".parse()?;
        let subscription = runtime.block_on(async {
            hitlane_xds::subscribe(config, pool, || TrafficReport::default().into())
        });
        let last = history.iter().try_fold(Vec::new(), |_, members| {
            write(members)?;
            until("it serves the members", || {
                let table = subscription.watch().borrow().table.clone();
                let served = table.context("no table")?.members().to_vec();
                ensure!(served.len() == members.len(), "{served:?}");
                Ok(served)
            })
        });
        // It saves as it stops.
        kill_process(Pid::from_child(&local.0), Signal::TERM)?;
        local.0.wait()?;
        let log = fs::read_to_string(log)?;
        last.with_context(|| format!("{} logged:\n{log}", program.display()))
    };
    let old = previous("bin/hitlane")?;
    let new = Path::new("hitlane");
    let before = run(&old, "state.json", &[&[2, 3], &[1, 2, 3]])?;
    assert_eq!(run(new, "state.json", &[&[1, 2, 3]])?, before);
    assert_ne!(run(new, "fresh.json", &[&[1, 2, 3]])?, before);
    Ok(())
}
