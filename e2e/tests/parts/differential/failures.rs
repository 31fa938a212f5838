//! The same comparison with no fill, while every object is hot and members die, freeze and return.

use std::collections::HashMap;

use anyhow::{Result, ensure};
use hitlane_e2e::{sandboxed, until_true};

use super::history::{self, Action, Read, Step};
use super::{MEMBERS, Side, hashing_proxy, seed};
use crate::cache::varnish_for_writes;
use crate::pool::Pool;
use crate::sandbox::written;
use crate::site::{Object, Validator};
use crate::web::get_from;

const SPEC: &str = "{hot: {minRate: {requests: 2}}, handoff: {duration: 3s}}";
const ALL: [usize; MEMBERS] = [0, 1, 2, 3];

/// With those whose versions cannot be told apart, or only by their bodies.
fn objects() -> Vec<(String, Object)> {
    let odd = [
        (Validator::None, 40 << 10, false),
        (Validator::Etag, 60 << 10, true),
        (Validator::Etag, 1 << 10, true),
    ];
    let odd = odd.map(|(validator, bytes, is_assembled)| {
        let object = Object::default()
            .validator(validator)
            .bytes(bytes)
            .is_assembled(is_assembled);
        (format!("/odd/{validator:?}-{bytes}"), object)
    });
    [history::objects("failures"), odd.into()].concat()
}

/// A purge, a condition or a range is about a page's template, and one cache too leaves its fragment.
fn makes_sense(step: &Step) -> bool {
    !step.object.is_assembled
        || matches!(
            step.action,
            Action::Read(Read::Get(_), _) | Action::Change | Action::Write
        )
}

#[sandboxed]
fn varnish() -> Result<()> {
    let mut pool = Pool::new(SPEC, "")?.with(varnish_for_writes, MEMBERS, 2)?;
    let _hashing = hashing_proxy()?;
    let site = pool.site.clone();
    let objects = objects();
    let mut owners = HashMap::new();
    for (path, object) in &objects {
        site.define(path, object.clone());
        let owner = get_from(pool.front(), "hitlane.test", path)?.member()?;
        owners.insert(path.clone(), owner);
    }
    let mut sides = Side::both(&site);
    let mut seeds = seed()?..;
    let mut run = |sides: &mut [Side<'_>], is_wanted: &dyn Fn(&Step) -> bool| {
        let steps = history::steps(&objects, 350, seeds.next().unwrap_or(0));
        let mut wanted = steps.iter().filter(|it| makes_sense(it) && is_wanted(it));
        wanted.try_for_each(|step| (sides.iter_mut()).try_for_each(|it| it.take(step, true)))
    };

    run(&mut sides, &|_| true)?;
    for member in 0..3 {
        pool.processes[&member].signal("KILL")?;
        run(&mut sides, &|_| true)?;
        pool.run(member, varnish_for_writes)?;
        await_return(&pool, member)?;
        run(&mut sides, &|_| true)?;
    }

    // An owner that comes back has missed its keys' changes, also behind hashing. So they have none.
    for (path, object) in objects.iter().cloned() {
        let write = Step {
            front: 0,
            path,
            object,
            action: Action::Write,
        };
        sides[0].take(&write, true)?;
    }
    let is_fair = |step: &Step| match step.action {
        Action::Read(..) => true,
        Action::Purge => false,
        Action::Change | Action::Write => owners[&step.path] != "m3",
    };
    pool.processes[&3].signal("STOP")?;
    run(&mut sides[..1], &is_fair)?;
    pool.processes[&3].signal("CONT")?;
    pool.await_serving(&ALL)?;
    run(&mut sides[..1], &is_fair)?;

    let [hitlane, hashing] = sides;
    println!("  hashing shows {:?}", hashing.judge.anomalies);
    let mut own = hitlane.judge.anomalies;
    own.retain(|kind, _| !hashing.judge.anomalies.contains_key(kind));
    ensure!(own.is_empty(), "only Hitlane shows {own:#?}");
    ensure!(pool.metric("version_disagreements_total", "")? > 10);
    Ok(())
}

fn await_return(pool: &Pool, member: usize) -> Result<()> {
    pool.await_serving(&ALL)?;
    until_true("it has all its keys", || {
        let log = written("local.log")?;
        let last = log.rsplit(&format!("member m{member} is ")).next();
        Ok(last.is_some_and(|phase| phase.starts_with("active")))
    })
}
