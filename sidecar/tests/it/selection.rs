//! Trials, hot content and writes, through real proxies.

use std::{collections::HashMap, sync::Mutex, time::Duration};

use hitlane_routing::Settings;
use hitlane_routing::settings::{Strategy, Trials};

use crate::support::*;

fn with_trials(trials: Trials) -> Settings {
    let mut settings = plain();
    settings.selection.trials = trials;
    settings
}

/// Twelve clients, each with its own proxy, want one content each from twelve caches of two.
/// Gives the worst client's hits in the last 20 rounds.
fn worst_client(settings: &Settings) -> usize {
    let members = Member::many(12, || Member::cache(2));
    let rigs: Vec<_> = (0..12).map(|_| Rig::pool(&members, settings)).collect();
    let mut clients: Vec<_> = rigs.iter().map(|rig| (rig.connect(), 0)).collect();
    let specs = members_at(&addresses(&members));
    let mut operator = hitlane_testkit::Operator::new(settings.clone());
    operator.round(&specs, 0);
    for round in 0..300 {
        // The operator's part, at ten rounds a second.
        if round % 10 == 9 {
            for (index, rig) in rigs.iter().enumerate() {
                let report = rig.proxy.take_report();
                let control = &mut operator.control;
                (control.record(&index.to_string(), &report, round * 100)).unwrap();
            }
            let table = operator.round(&specs, round * 100);
            (rigs.iter()).for_each(|rig| rig.proxy.set_table(table.clone()).unwrap());
        }
        for (index, (client, hits)) in clients.iter_mut().enumerate() {
            let hit = client.get(&format!("/title-{index}")).header("x-cache") == Some("HIT");
            *hits += usize::from(hit && round >= 280);
        }
    }
    clients.iter().map(|(_, hits)| *hits).min().unwrap()
}

#[test]
fn the_default_brings_every_client_to_all_hits_where_spoca_alone_thrashes() {
    assert_eq!(worst_client(&with_trials(Trials::Never)), 0);
    assert_eq!(worst_client(&defaults()), 20);
}

/// A pool of `owner`, `rival` and a stand-in, and a path that they have those parts in.
fn on_trial(owner: &Member, rival: &Member) -> (Rig, String, Member) {
    let stand_in = Member::ok();
    let all = [owner.address, rival.address, stand_in.address];
    let rig = Rig::new(&all, &with_trials(Trials::Always));
    let path = (rig.paths_of("m0")).find(|path| rig.candidates(path)[2] == "m1");
    (rig, path.unwrap(), stand_in)
}

#[test]
fn in_a_trial_the_client_gets_the_first_hit_and_the_winner_is_proposed_as_the_owner() {
    // After its first response, which gives the version, the incumbent is slow.
    let has_answered = std::sync::atomic::AtomicBool::new(false);
    let slow = Member::new(move |_, wire| {
        if has_answered.swap(true, std::sync::atomic::Ordering::SeqCst) {
            std::thread::sleep(Duration::from_millis(20));
        }
        wire.reply("200 OK", "X-Cache: MISS\r\n", "");
    });
    let holder = Member::replying("200 OK", "X-Cache: HIT\r\n", "");
    let (rig, path, stand_in) = on_trial(&slow, &holder);
    let mut client = rig.connect();
    let mut request = |number: usize| {
        let server = client.get(&path).server().to_owned();
        until("the incumbent has responded", || {
            rig.metric(&["copies_total"]) as usize == number
        });
        server
    };
    assert!(
        (1..=11)
            .map(&mut request)
            .collect::<Vec<_>>()
            .contains(&"m1".into())
    );
    let proposals = rig.traffic().proposals;
    assert_eq!(&*proposals[0].from, "m0");
    assert_eq!(proposals[0].to.as_deref(), Some("m1"));
    assert_eq!((slow.count(), stand_in.count()), (11, 0));
}

#[test]
fn with_no_hit_the_client_gets_the_incumbents_answer_and_the_copy_is_read_to_its_end() {
    const SIZE: usize = 20 << 20;
    let incumbent = Member::replying("200 OK", "X-Cache: MISS\r\n", "");
    let rival = Member::new(|_, wire| wire.reply("200 OK", "X-Cache: MISS\r\n", &"x".repeat(SIZE)));
    let (rig, path, _stand_in) = on_trial(&incumbent, &rival);
    assert_eq!(rig.get(&path).server(), "m0");
    until("the copy is read", || {
        rig.metric(&["response_bytes_total"]) as usize == SIZE
    });
}

#[test]
fn writes_and_requests_with_credentials_or_a_body_are_never_copied() {
    let members = Member::many(2, || Member::cache(1));
    let (rig, path, _stand_in) = on_trial(&members[0], &members[1]);
    let mut client = rig.connect();
    for method in ["POST", "PUT", "DELETE", "GET"] {
        client.upload(method, &path, "body");
    }
    for more in ["Authorization: Basic eA==\r\n", "Cookie: id=1\r\n"] {
        client.ask("GET", &path, more);
    }
    client.get(&path);
    until("the plain GET is copied", || {
        members[1].count() > 0 && members[0].count() == 7
    });
    assert_eq!(members[1].count(), 1);
}

#[test]
fn a_copy_that_is_under_way_does_not_keep_a_cut_response_open() {
    let start = "HTTP/1.1 200 OK\r\nX-Cache: HIT\r\nContent-Length: 900000\r\n\r\nx";
    let owner = Member::new(move |_, wire| wire.send(start).hang_up());
    let rival = Member::new(|_, _| {});
    let (rig, path, _stand_in) = on_trial(&owner, &rival);
    let error = (rig.connect().start("GET", &path, "").try_answer()).unwrap_err();
    until("the copy is made", || rival.count() > 0);
    assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock);
}

#[test]
fn one_url_that_is_half_the_traffic_of_twenty_proxies_is_spread_until_it_cools() {
    let members = Member::many(8, || Member::replying("200 OK", "X-Cache: HIT\r\n", ""));
    // As the operator would, the table names what only all proxies together make hot.
    let mut spec = table(&addresses(&members), &defaults()).spec().clone();
    let rule = hitlane_routing::key::KeyRule::new(&spec.settings.key).unwrap();
    let content = (rule.key(HOST.as_bytes(), "/hot", &Default::default())).content;
    spec.steering.hot_shares = [(content, 500_000)].into();
    let table = std::sync::Arc::new(hitlane_routing::Table::new(spec).unwrap());
    let rigs: Vec<_> = (0..20)
        .map(|_| Rig::with(Default::default(), table.clone()))
        .collect();
    let mut clients: Vec<_> = rigs.iter().map(Rig::connect).collect();
    for n in 0..4000 {
        clients[n / 200].get(&if n % 2 == 0 {
            "/hot".into()
        } else {
            format!("/{n}")
        });
    }
    let peak = members.iter().map(Member::count).max().unwrap();
    assert!(peak as f64 <= 1.3 * 500.0, "{peak}");

    for n in 0..10_000 {
        clients[0].get(&format!("/{n}"));
    }
    let owner = rigs[0].candidates("/hot").remove(0);
    assert!((0..8).all(|_| clients[0].get("/hot").server() == owner));
}

#[test]
fn a_url_that_turns_hot_on_many_connections_at_once_is_spread() {
    const CLIENTS: usize = 64;
    // Each cache keeps the first crowd waiting for its origin, and then tells them all "miss".
    let crowd = std::sync::Arc::new(std::sync::Barrier::new(CLIENTS));
    let members = Member::many(8, || {
        let crowd = crowd.clone();
        Member::new(move |request, wire| {
            if request.header("x-first").is_some() {
                crowd.wait();
                wire.reply("200 OK", "X-Cache: MISS\r\n", "");
            } else {
                wire.reply("200 OK", "X-Cache: HIT\r\n", "");
            }
        })
    });
    let rig = Rig::pool(&members, &defaults());
    let mut clients: Vec<_> = (0..CLIENTS).map(|_| rig.connect()).collect();
    // How evenly depends on the machine's speed, so routing's tests measure that.
    let mut more = "X-First: 1\r\n";
    until(
        "every member but the stand-in has had its share of a crowd",
        || {
            for client in &mut clients {
                client.start("GET", "/hot", more);
            }
            more = "";
            assert!(
                clients
                    .iter_mut()
                    .all(|client| client.answer().status() == 200)
            );
            members.iter().filter(|it| it.count() >= CLIENTS).count() == 7
        },
    );
}

/// Members say "hit" of what they hold, so the popular key is spread to some that lack it.
#[test]
fn in_a_store_that_is_not_read_through_a_get_finds_an_earlier_put() {
    let store = || {
        let held = Mutex::new(HashMap::new());
        Member::new(move |request, wire| {
            let mut held = held.lock().unwrap();
            if request.word(0) == "PUT" {
                held.insert(request.word(1).to_owned(), request.text());
            }
            match held.get(request.word(1)) {
                Some(value) => wire.reply("200 OK", "X-Cache: HIT\r\n", value),
                None => wire.reply("404 Not Found", "", ""),
            }
        })
    };
    let members = Member::many(4, store);
    let [writer, reader] = [(); 2].map(|()| Rig::pool(&members, &defaults()));
    let mut writing = writer.connect();
    let mut reading = reader.connect();
    for n in 0..50 {
        writing.upload("PUT", &format!("/{n}"), &n.to_string());
    }
    until("a member that lacks the key has been asked", || {
        for n in (0..50).chain([7; 200]) {
            assert_eq!(reading.get(&format!("/{n}")).text(), n.to_string());
        }
        reader.metric(&["version_disagreements_total"]) > 0.0
    });
}

#[test]
fn under_max_bit_rate_a_slow_client_puts_no_member_on_trial() {
    // Far more than socket buffers hold. At the target rate it takes five seconds.
    const FILM: usize = 25_000_000;
    let members = Member::many(3, || {
        Member::new(|_, wire| wire.reply("200 OK", "", &"x".repeat(FILM)))
    });
    let mut settings = plain();
    let bits_per_second = FILM as u64 * 8 / 5;
    settings.selection.strategy = Strategy::MaxBitRate { bits_per_second };
    let rig = Rig::pool(&members, &settings);
    let path = rig.path_of("m0");
    rig.get(&path);
    // Two slow responses would open a trial, in which the next request is copied.
    let mut viewers = [rig.connect(), rig.connect()];
    (viewers.iter_mut()).for_each(|viewer| _ = viewer.start("GET", &path, ""));
    std::thread::sleep(Duration::from_secs(6));
    assert!(viewers.iter_mut().all(|it| it.answer().body.len() == FILM));
    rig.get(&path);
    assert_eq!(Vec::from_iter(members.iter().map(Member::count)), [4, 0, 0]);
}

#[test]
fn under_fuzzy_selection_a_slow_member_loses_its_keys() {
    let members = [Member::slow(300), Member::ok(), Member::ok(), Member::ok()];
    let mut settings = plain();
    settings.selection.strategy = Strategy::Fuzzy(Default::default());
    let rig = Rig::pool(&members, &settings);
    let mut paths = rig.paths_of("m0");
    until("another member serves one of them", || {
        rig.get(&rig.path_of("m1"));
        rig.get(&paths.next().unwrap()).server() != "m0"
    });
    assert!(rig.metric(&["member_usable_ratio", "m0"]) < 1.0 && rig.ejections() == 0.0);
}
