//! A purge reaches every member, and never fails in silence.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use hitlane_routing::{Phase, Plan, plan::Headroom};
use hitlane_testkit::{settle, table_with};
use hitlane_xds::Undelivered;
use serde_json::{Value, json};

use crate::support::*;

fn results(answer: &Message) -> Value {
    serde_json::from_slice(&answer.body).unwrap()
}

#[test]
fn it_reaches_members_in_every_phase_and_takes_404_for_success() {
    let mut members = Member::many(3, Member::ok);
    members.push(Member::replying("404 Not Found", "", ""));
    let mut settings = plain();
    let mut specs = members_at(&addresses(&members));
    settings.purge.methods = vec!["REFRESH".into()];
    let before = settle(&Plan::default(), &specs[..3]);
    (specs[1].drain, specs[2].ready) = (true, false);
    let plan = before.next(&specs, &settings, Headroom::Wait, 0);
    let table = table_with(&plan, &specs, settings.clone());
    let phases: Vec<_> = table.members().iter().map(|member| member.phase).collect();
    assert_eq!(
        phases,
        [Phase::Active, Phase::Draining, Phase::Down, Phase::Warming]
    );

    let rig = Rig::with(Default::default(), table);
    for method in ["PURGE", "BAN", "REFRESH"] {
        let answer = rig
            .connect()
            .start(
                method,
                "/a?b",
                "X-Ban: ^/a\r\nTransfer-Encoding: chunked\r\n",
            )
            .send("3\r\ntag\r\n0\r\n\r\n")
            .answer();
        assert_eq!(answer.status(), 200);
        assert_eq!(&results(&answer)["ok"], &json!(true));
        assert_eq!(
            results(&answer)["members"][3],
            json!({"name": "m3", "ok": true, "status": 404, "result": "done"})
        );
        for seen in members.iter().map(|member| member.last()) {
            assert_eq!(seen.line, format!("{method} /a?b HTTP/1.1"));
            assert_eq!(seen.header("x-ban"), Some("^/a"));
            assert_eq!(seen.text().as_str(), "tag");
        }
    }
}

#[test]
fn a_member_that_is_unreachable_hangs_or_refuses_makes_it_a_reported_failure() {
    let fine = Member::ok();
    let dead = Dead::refusing();
    let hung = Member::new(|_, _| {});
    let refusing = Member::replying("405 Not allowed", "", "");
    let mut settings = plain();
    settings.purge.timeout = Duration::from_secs(2);
    let rig = Rig::new(
        &[hung.address, dead.address, refusing.address, fine.address],
        &settings,
    );
    let answer = rig.ask("PURGE", "/", "");
    let results = results(&answer);
    assert_eq!((answer.status(), &results["ok"]), (502, &json!(false)));
    assert!(
        results["members"][0]["error"]
            .as_str()
            .unwrap()
            .contains("purge.timeout")
    );
    assert!(
        results["members"][1]["error"]
            .as_str()
            .unwrap()
            .contains("cannot connect")
    );
    assert_eq!(
        results["members"][2],
        json!({"name": "m2", "ok": false, "status": 405, "result": "failed"})
    );
    assert_eq!(
        results["members"][3],
        json!({"name": "m3", "ok": true, "status": 200, "result": "done"})
    );
    assert_eq!(rig.metric(&["purges_total", "failure"]), 1.0);
}

#[test]
fn it_fails_on_an_empty_pool_and_with_a_large_body() {
    assert_eq!(Rig::new(&[], &plain()).ask("PURGE", "/", "").status(), 503);
    let member = Member::ok();
    assert_eq!(
        Rig::over(&member)
            .upload("PURGE", "/", &"x".repeat(65_537))
            .status(),
        413
    );
    assert_eq!(member.count(), 0);
}

#[test]
fn purges_that_the_operator_did_not_get_are_kept_and_handed_over_in_order() {
    let fine = Member::ok();
    let dead = Dead::refusing();
    let rig = Rig::new(&[fine.address, dead.address], &plain());
    let heard = Arc::new(Mutex::new(None::<Vec<String>>));
    let shared = heard.clone();
    rig.proxy.hand_purges_to(move |purges| {
        let line = |it: &hitlane_routing::purge::PurgeRecord| {
            String::from_utf8_lossy(&it.request[..8]).into()
        };
        let handed = shared.lock().unwrap().as_mut().map(|heard| {
            heard.extend(purges.iter().map(line));
            vec![Some(Vec::new()); purges.len()]
        });
        std::future::ready(handed.ok_or(Undelivered::Away("no pod".into())))
    });
    for path in ["/a", "/b"] {
        let results = results(&rig.ask("PURGE", path, ""));
        assert_eq!(results["members"][1]["result"], "failed");
        assert_eq!(results["unconfirmed"], "the operator is away: no pod");
    }
    assert_eq!(rig.metric(&["unconfirmed_purges"]), 2.0);
    *heard.lock().unwrap() = Some(Vec::new());
    until("both are handed over", || {
        rig.metric(&["unconfirmed_purges"]) == 0.0
    });
    assert_eq!(
        heard.lock().unwrap().take().unwrap(),
        ["PURGE /a", "PURGE /b"]
    );
}
