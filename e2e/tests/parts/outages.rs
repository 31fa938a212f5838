//! Serving with no control plane, and what status says when clients suffer.

mod status;

use std::time::{Duration, Instant};
use std::{fs, thread::sleep};

use anyhow::{Result, ensure};
use hitlane_e2e::{command, holds_for, sandboxed, until, until_true};

use crate::hitlane::Sidecar;
use crate::link::Fault;
use crate::pool::{NGINX, Pool, Start, address};
use crate::sandbox::{Process, path, written};
use crate::web::{HOST, ask, get, get_with, owners};
use crate::{agent, cache};

const KEYS: usize = 60;

fn state_flag() -> String {
    format!("--state-dir {}", path("state").display())
}

/// Crashes the pool's one sidecar, if it has one, and starts it again.
fn restart(pool: &mut Pool) -> Result<()> {
    pool.sidecars.clear();
    pool.sidecars
        .push(Sidecar::start(0, "assets", &state_flag())?);
    Ok(())
}

/// Three members, and a sidecar that has stored its table.
fn stored(pool: Pool, member: Start) -> Result<Pool> {
    let mut pool = pool.with(member, 3, 0)?;
    if agent::are_apart() {
        pool.await_filling(0..3)?;
    }
    restart(&mut pool)?;
    until("the table is stored", || {
        written("state/default_assets.looks")
    })?;
    Ok(pool)
}

fn purging(name: &str, address: &str) -> Result<Process> {
    cache::nginx_that_purges(name, address, "")
}

/// A path that m0 owns and holds.
fn path_of_first(pool: &Pool) -> Result<String> {
    let mut paths = (0..KEYS).map(|it| format!("/page/{it}"));
    let is_first = |it: &String| {
        get(pool.front(), it)
            .and_then(|it| it.member())
            .is_ok_and(|it| it == "m0")
    };
    paths.find(is_first).ok_or(anyhow::anyhow!("m0 owns none"))
}

#[sandboxed]
fn a_sidecar_and_agents_that_restart_alone_serve_by_their_last_table() -> Result<()> {
    let mut pool = stored(Pool::apart("{fill: {}}")?, NGINX)?;
    let before = owners(pool.front(), KEYS)?;
    pool.kill_control_plane();
    pool.agents.clear();
    sleep(Duration::from_secs(2));
    for member in 0..3 {
        pool.agents.insert(member, agent::start(&address(member))?);
    }
    restart(&mut pool)?;
    until_true("every key has its owner", || {
        Ok(owners(pool.front(), KEYS)? == before)
    })?;
    ensure!(pool.site.fetches_under("/objects/") == KEYS);
    ensure!(pool.metric("operator_connected", "")? == 0);
    ensure!(pool.metric("table_age_seconds", "")? >= 2);
    ensure!(pool.agent_metric("agent_table_age_seconds", "")? >= 6);
    // Stock nginx purges only through an agent that has the pool's key.
    let page = path_of_first(&pool)?;
    pool.site.change(HOST, &page);
    until_true("the purge works", || {
        let purged = ask(pool.front(), "PURGE", &page, &[])?;
        ensure!(
            purged.status == 502 && purged.body.contains("unconfirmed"),
            "{purged:?}"
        );
        Ok(get(pool.front(), &page)?.version()? == 1)
    })
}

#[sandboxed]
fn no_state_of_the_folder_stops_a_sidecar() -> Result<()> {
    let mut pool = stored(Pool::new("{}", "")?, NGINX)?;
    let (folder, before) = (path("state"), owners(pool.front(), KEYS)?);
    let table = folder.join("default_assets.table");
    let good = fs::read_to_string(&table)?;
    let flipped = format!("{}AAAA{}", &good[..80], &good[84..]);
    for damaged in ["", &good[..good.len() / 2], &flipped, "\0\u{1}[[[["] {
        pool.sidecars.clear();
        for kind in ["table", "looks", "purges"] {
            fs::write(table.with_extension(kind), damaged)?;
        }
        let said = written("sidecar.log")?
            .matches("ignoring a stored file")
            .count();
        restart(&mut pool)?;
        ensure!(owners(pool.front(), KEYS)? == before);
        ensure!(
            written("sidecar.log")?
                .matches("ignoring a stored file")
                .count()
                == said + 1
        );
    }
    pool.sidecars.clear();
    fs::remove_dir_all(&folder)?;
    fs::write(&folder, "no folder")?;
    restart(&mut pool)?;
    ensure!(owners(pool.front(), KEYS)? == before);

    pool.sidecars.clear();
    fs::remove_file(&folder)?;
    fs::create_dir(&folder)?;
    command::output(&format!(
        "mount -t tmpfs -o size=64k full {}",
        folder.display()
    ))?;
    ensure!(fs::write(folder.join("filler"), vec![1; 1 << 20]).is_err());
    restart(&mut pool)?;
    ensure!(owners(pool.front(), KEYS)? == before);
    until_true("it has said so", || {
        Ok(written("sidecar.log")?.contains("No space left"))
    })?;
    fs::remove_file(folder.join("filler"))?;
    until("it has tried again", || Ok(fs::metadata(&table)?))?;
    pool.kill_control_plane();
    restart(&mut pool)?;
    ensure!(owners(pool.front(), KEYS)? == before);
    pool.sidecars.clear();
    command::output(&format!("umount {}", folder.display())).map(drop)
}

#[sandboxed]
fn a_purge_outlives_its_sidecar_and_the_member_that_missed_it_never_serves_the_object() -> Result<()>
{
    let mut pool = stored(Pool::new("{}", "")?, purging)?;
    let page = path_of_first(&pool)?;
    // Nobody but the control plane will know that this cache is a member.
    pool.run(3, purging)?;
    ensure!(get(&address(3), &page)?.version()? == 0);
    pool.kill_control_plane();
    pool.stop(0)?;
    ensure!(get(pool.front(), &page)?.version()? == 0);
    pool.site.change(HOST, &page);
    ensure!(ask(pool.front(), "PURGE", &page, &[])?.status == 502);

    pool.sidecars.clear();
    pool.processes
        .insert(0, cache::nginx_again("m0", &address(0))?);
    ensure!(get(&address(0), &page)?.version()? == 0);
    restart(&mut pool)?;
    ensure!(pool.metric("unconfirmed_purges", "")? == 1);
    until_true("the member is back", || {
        let response = get(pool.front(), &page)?;
        assert_eq!(response.version()?, 1);
        Ok(response.member()? == "m0")
    })?;

    pool.set([3], "")?;
    until_true("the purge is delivered", || {
        Ok(get(&address(3), &page)?.version()? == 1)
    })?;
    until_true("the file is empty", || {
        Ok(written("state/default_assets.purges")?.is_empty())
    })
}

/// The stranger has taken m0's address, and must get nothing of the clients'.
fn keeps_out(mut pool: Pool, stranger: Start) -> Result<()> {
    owners(pool.front(), KEYS)?;
    pool.kill_control_plane();
    let has_looked = || {
        Ok(agent::are_apart()
            || written("state/default_assets.looks")?.contains(r#""fingerprint":"#))
    };
    until_true("the sidecar has looked at the members", has_looked)?;
    pool.agents.remove(&0);
    pool.stop(0)?;
    pool.await_serving(&[1, 2])?;
    until_true("it knows that m0 is away", || {
        Ok(written("sidecar.log")?.contains(r#"left_out=["m0"]"#))
    })?;
    let _stranger = stranger("stranger", &address(0))?;
    for _ in 0..2 {
        holds_for(Duration::from_secs(3), "only members serve", || {
            (0..KEYS).try_for_each(|key| {
                let response = get_with(
                    pool.front(),
                    &format!("/objects/{key}"),
                    &[("cookie", "a=b")],
                )?;
                ensure!(response.header("hitlane-server")? != "m0");
                Ok(())
            })?;
            let purged = ask(pool.front(), "PURGE", "/secret", &[])?;
            ensure!(purged.body.contains("held back"), "{purged:?}");
            Ok(())
        })?;
        restart(&mut pool)?;
    }
    Ok(())
}

#[sandboxed]
fn with_agents_not_even_the_same_program_passes_for_a_member() -> Result<()> {
    keeps_out(stored(Pool::apart("{fill: {}}")?, NGINX)?, NGINX)
}

#[sandboxed]
fn without_agents_another_program_does_not_pass_for_a_member() -> Result<()> {
    keeps_out(
        stored(Pool::new("{}", "")?, purging)?,
        cache::varnish_for_writes,
    )
}

#[sandboxed]
fn agents_tell_a_sidecar_that_is_cut_off_who_is_held_back() -> Result<()> {
    let mut pool = stored(
        Pool::apart("{fill: {}, purge: {acceptQueued: true}}")?,
        NGINX,
    )?;
    let page = path_of_first(&pool)?;
    let (cut_off, link) = Sidecar::behind_link("")?;
    link.set(Fault::Stall(0));
    pool.stop(0)?;
    pool.site.change(HOST, &page);
    ensure!(get(&address(1), &page)?.version()? == 1);
    ensure!(ask(pool.front(), "PURGE", &page, &[])?.status == 202);
    pool.kill_control_plane();
    pool.sidecars.clear();
    until_true("it has heard", || {
        Ok(cut_off.metric("members", "usable")? == 2)
    })?;
    pool.processes
        .insert(0, cache::nginx_again("m0", &address(0))?);
    holds_for(Duration::from_secs(4), "it stays out", || {
        let response = get(&cut_off.address, &page)?;
        ensure!(response.member()? != "m0" && response.version()? == 1);
        Ok(())
    })
}

#[sandboxed]
fn timed_purges_are_answered_within_two_seconds_while_the_operator_is_frozen() -> Result<()> {
    let mut pool = stored(Pool::new("{}", "")?, purging)?;
    ensure!(ask(pool.front(), "PURGE", "/objects/1", &[])?.status == 404);
    pool.control_plane()?.signal("STOP")?;
    let mut slowest = Duration::ZERO;
    for _ in 0..4 {
        let started = Instant::now();
        ensure!(ask(pool.front(), "PURGE", "/objects/1", &[])?.status == 502);
        slowest = slowest.max(started.elapsed());
    }
    let started = Instant::now();
    restart(&mut pool)?;
    println!(
        "a purge took {slowest:?} at most, and a restart {:?}",
        started.elapsed()
    );
    ensure!(slowest < Duration::from_secs(2) && started.elapsed() < Duration::from_secs(2));
    pool.control_plane()?.signal("CONT")?;
    until_true("they are delivered", || {
        Ok(pool.metric("unconfirmed_purges", "")? == 0)
    })
}
