//! `spec.cache.autoscale`, and the commands that go through a port-forward.

use super::*;
use crate::plugin::text;

fn sizing(s: &Scenario) -> Result<Value> {
    Ok(s.get("contentpools", "shop")?["status"]["sizing"].take())
}

#[scenario("autoscale")]
fn slow_it_grows_with_the_working_set_and_shrinks_with_transfer(s: &Scenario) -> Result<()> {
    let mut pool = shop(json!({"autoscale": {"min": 2, "max": 3, "shrinkAfter": "20s"}}));
    pool["spec"]["cache"]["size"] = json!("16Mi");
    s.apply(&[pool])?;
    let stack = warm(s)?;
    let spec = s.get("contentpools", "shop")?["spec"].take();
    let has = |objects, members: usize| {
        let load = Load::default()
            .via(GATEWAY.into())
            .objects(objects)
            .skew(0.0);
        stack.start_load(&load.rate(300))?;
        until_within(
            Duration::from_secs(400),
            &format!("it has {members}"),
            || {
                ensure!(names(s)?.len() == members, "{}", sizing(s)?);
                Ok(())
            },
        )?;
        s.settled("shop", members)?;
        await_deployed(s)?;
        stack.finish_load().map(drop)
    };
    has(5000, 3)?;
    println!("{}", text(s, &["status"])?);
    has(OBJECTS as u32, 2)?;
    ensure!(read_all(&stack)? < OBJECTS / 100);
    let events = s.kubectl(&["events", "--for=contentpool/shop"])?;
    let steps = Vec::from_iter(events.lines().filter(|it| it.contains("Autoscaled")));
    println!("{}", steps.join("\n"));
    ensure!(
        matches!(steps[..], [up, down] if up.contains("2 members to 3: the predicted") && down.contains("3 members to 2"))
    );
    ensure!(s.get("contentpools", "shop")?["spec"] == spec);
    Ok(())
}

#[scenario("commands")]
fn purge_route_and_top_work_through_a_gateway_that_takes_no_purges(s: &Scenario) -> Result<()> {
    s.apply(&[shop(json!({"autoscale": {"min": 1, "max": 1}}))])?;
    let stack = warm(s)?;
    ensure!(
        names(s)?.len() == 1 && s.get("contentpools", "shop")?["spec"]["cache"]["replicas"] == 2
    );
    let url = format!("http://test.example{}", Fetch::object(1).path);
    let route = text(s, &["route", "shop", &url])?;
    ensure!(route.contains("HELD BY"), "{route}");
    let purged = text(s, &["purge", "shop", &url])?;
    ensure!(
        purged.contains("done on 1 of 1 members; 1 held it"),
        "{purged}"
    );
    ensure!(read_all(&stack)? == 1);
    text(s, &["purge", "shop", "--prefix", "test.example/objects/99"])?;
    ensure!(read_all(&stack)? == 11);
    let events = s.kubectl(&["events", "--for=contentpool/shop"])?;
    ensure!(
        events.contains("has purged: URLs 1, prefixes 0") && !events.contains("/objects/"),
        "{events}"
    );

    stack.start_load(
        &Load::default()
            .via(GATEWAY.into())
            .objects(100_000)
            .skew(0.0),
    )?;
    until("top lists the prefix", || {
        let top = text(s, &["top", "--seconds=1"])?;
        ensure!(top.contains("test.example/objects/"), "{top}");
        Ok(())
    })?;
    let gateway = s
        .list("pods", "hitlane.dev/gateway=shop-gateway")?
        .remove(0);
    let admin = format!(
        "http://{}",
        std::net::SocketAddr::new(api::address(&gateway, 0)?.ip(), 15079)
    );
    let from_outside = Fetch::new("POST", "/command")
        .via(&admin)
        .header("Host", "hitlane_command!");
    ensure!(stack.clients[0].fetch(from_outside)?.status == 403);
    Ok(())
}
