//! Origins, volumes, and who may purge.

use std::process::Command;

use hitlane_e2e::command;

use super::*;
use crate::volumes::Volumes;

fn follow_the_origin(s: &Scenario, engine: &str) -> Result<()> {
    let mut pool = shop(json!({"engine": engine}));
    pool["spec"]["gateway"]["purgeToken"] = json!({"name": "purge", "key": "token"});
    s.kubectl(&[
        "create",
        "secret",
        "generic",
        "purge",
        "--from-literal=token=sesame\n",
    ])?;
    s.apply(&[pool])?;
    let stack = warm(s)?;
    let client = &stack.clients[0];
    unnoticed(&stack, "a new address", || {
        let brief = || client.fetch(Fetch::get("/brief").via(GATEWAY));
        ensure!(brief()?.status == 200);
        s.delete("services", "origin")?;
        // By then the object has expired, and idle connections to the origin have closed.
        sleep(Duration::from_secs(10));
        let (stale, new) = (brief()?, client.fetch(Fetch::get("/new").via(GATEWAY))?);
        ensure!(
            stale.status == 200 && new.status >= 500,
            "{stale:?}, {new:?}"
        );
        s.apply(&manifests::origin())?;
        until_true("the origin is reached again", || {
            let answers = client
                .fetch_all((0..20).map(|n| Fetch::get(&format!("/owners/{n}")).via(GATEWAY)))?;
            Ok(answers.iter().all(|it| {
                it.status == 200 && it.server().is_some_and(|it| it.starts_with("shop-"))
            }))
        })
    })?;

    let purge = || Fetch::new("PURGE", "/objects/1*").via(GATEWAY);
    let member = format!(
        "http://{}",
        api::address(&s.list("pods", CACHES)?[0], 8080)?
    );
    let right = || purge().header("authorization", "Bearer sesame");
    for refused in [
        purge(),
        purge().header("authorization", "Bearer"),
        right().via(&member),
    ] {
        ensure!(client.fetch(refused)?.status == 403);
    }
    ensure!(read_all(&stack)? == 0 && client.fetch(right())?.status == 200);
    ensure!(read_all(&stack)? == 112);
    let purge = |path| {
        Fetch::new("PURGE", path)
            .via(GATEWAY)
            .header("authorization", "Bearer sesame")
    };
    client.fetch_all([
        purge("/objects/2"),
        purge("/").header("surrogate-key", "/objects/3"),
    ])?;
    ensure!(read_all(&stack)? == 2);
    for name in ["cookie", "authorization"] {
        let private = Fetch::get(&format!("/objects/{name}")).via(GATEWAY);
        client.fetch(private.clone().header(name, "ann"))?;
        ensure!(!client.fetch(private)?.hit(), "{name}");
    }

    let [right, other] = [(); 2].map(|()| {
        let flags = "req -x509 -newkey rsa:2048 -nodes -subj /CN=web -addext subjectAltName=DNS:web.test \
                     -addext basicConstraints=critical,CA:FALSE -keyout -";
        command::run(Command::new("openssl").args(flags.split_whitespace()), "")
    });
    let (right, other) = (right?, other?);
    let mut web = manifests::example("shop/1-web.yaml")?;
    let server = "listen 8080 ssl; ssl_certificate tls.pem; ssl_certificate_key tls.pem; \
                  return 200 '$ssl_server_name $http_host $http_x_forwarded_host';";
    let config = web[1]["data"]["nginx.conf"]
        .as_str()
        .context("no configuration")?;
    web[1]["data"] =
        json!({"nginx.conf": config.replace("listen 8080;", server), "tls.pem": right});
    s.apply(&web)?;
    s.ready_pods("app=web", 1)?;
    for (identity, is_trusted) in [(other, false), (right, true)] {
        let certificate =
            &identity[identity.find("-----BEGIN CERT").context("no certificate")?..];
        let origin = json!({"url": "https://web:80", "tls": {"serverName": "web.test", "caPem": certificate}});
        s.patch_pool("shop", json!({"origin": origin, "cache": {"replicas": 1}}))?;
        await_deployed(s)?;
        let response = client.fetch(Fetch::get("/secure").via(GATEWAY))?;
        let is_right = match is_trusted {
            true => {
                response.body == "web.test web.test test.example" && response.server().is_some()
            }
            false => response.status >= 500,
        };
        ensure!(is_right, "{response:?}");
    }
    Ok(())
}

#[scenario("origin-varnish")]
fn varnish_follows_and_verifies_its_origin_and_guards_purges(s: &Scenario) -> Result<()> {
    follow_the_origin(s, "Varnish")
}

#[scenario("origin-nginx")]
fn slow_nginx_follows_and_verifies_its_origin_and_guards_purges(s: &Scenario) -> Result<()> {
    follow_the_origin(s, "Nginx")
}

#[scenario("disk")]
fn own_node_a_pool_on_volumes_comes_back_warm_and_without_what_was_purged(
    s: &Scenario,
) -> Result<()> {
    let _volumes = Volumes::make(s, "objects-shop-cache", 2)?;
    let mut pool = shop(json!({"engine": "Nginx", "storage": {"size": "1Gi"}}));
    pool["spec"]["gateway"]["purgeFrom"] = json!(["0.0.0.0/0", "::/0"]);
    s.apply(&[pool])?;
    let stack = warm(s)?;
    unnoticed(&stack, "a change of the template", || {
        s.patch_pool(
            "shop",
            json!({"cache": {"podTemplate": {"metadata": {"annotations": {"a": "b"}}}}}),
        )?;
        await_deployed(s)
    })?;
    s.kubectl(&["scale", "contentpool", "shop", "--replicas=1"])?;
    await_deployed(s)?;
    stack.origin.change()?;
    let purged = stack.clients[0].fetch(Fetch::new("PURGE", "/objects/2*").via(GATEWAY))?;
    ensure!(purged.status == 200, "{purged:?}");
    for replicas in [0, 2] {
        s.kubectl(&[
            "scale",
            "contentpool",
            "shop",
            &format!("--replicas={replicas}"),
        ])?;
        await_deployed(s)?;
    }
    s.settled("shop", 2)?;
    // The gateway may get that table a little later.
    sleep(Duration::from_secs(2));
    let again = read_all(&stack)?;
    ensure!(
        (111..121).contains(&again),
        "{again} were fetched again, and 111 were purged"
    );
    for response in stack.clients[0].fetch_all((200..300).map(|n| Fetch::object(n).via(GATEWAY)))? {
        ensure!(response.body.ends_with("version 1"), "{response:?}");
    }
    s.delete("contentpools", "shop")?;
    until_true("the pods are gone", || Ok(names(s)?.is_empty()))?;
    ensure!(
        s.kubectl(&["get", "pvc", "--no-headers"])?
            .matches("Bound")
            .count()
            == 2
    );
    Ok(())
}
