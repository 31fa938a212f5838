//! A writer changes and purges, and readers read, while members and the operator's replicas fail.

use std::sync::RwLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{scope, sleep};
use std::time::Duration;

use hitlane_e2e::{Client, promises::Promises, scenario, until_true};

use super::*;

const OBJECTS: u64 = 12;

/// How long a sidecar can be without an operator: after a crash, and when its replica freezes.
const AFTER_A_CRASH: Duration = Duration::from_secs(4);
const AFTER_A_FREEZE: Duration = Duration::from_secs(20);

#[derive(Default)]
struct History {
    promises: Promises,
    /// Readers hold this. One cache also keeps a fetch that is under way as the object changes.
    reading: RwLock<()>,
    is_over: AtomicBool,
}

impl History {
    fn read(&self, client: &Client) -> Result<()> {
        while !self.is_over.load(SeqCst) {
            let reading = self.reading.read();
            let began = Instant::now();
            let answers = client.fetch_all((0..OBJECTS).map(Fetch::object))?;
            drop(reading);
            for (object, answer) in answers.iter().enumerate().filter(|it| it.1.status == 200) {
                let version = answer.body.rsplit(' ').next().unwrap_or_default().parse()?;
                let judged = self.promises.judge(object, version, began);
                judged.with_context(|| format!("{answer:?}"))?;
            }
            sleep(Duration::from_millis(100));
        }
        Ok(())
    }

    fn write(&self, stack: &Stack) -> Result<()> {
        let turns = stack.clients.iter().cycle();
        for client in turns.take_while(|_| !self.is_over.load(SeqCst)) {
            let alone = self.reading.write();
            let version = stack.origin.change()?;
            drop(alone);
            let purges = (0..OBJECTS).map(|n| Fetch::new("PURGE", &format!("/objects/{n}")));
            for (object, answer) in client.fetch_all(purges)?.iter().enumerate() {
                self.promises.purged(object, version, answer.status);
            }
            sleep(Duration::from_millis(1500));
        }
        Ok(())
    }

    fn disturb(&self, s: &Scenario, shop: &Shop<'_>) -> Result<()> {
        let wait = |seconds| sleep(Duration::from_secs(seconds));
        let member = |n: usize| s.get("pods", &format!("varnish-{n}"));
        let recover = || s.settled("varnish", 3).map(|_| wait(3));
        wait(3);
        signal(&member(0)?, "SIGKILL")?;
        wait(5);
        recover()?;

        let frozen = member(1)?;
        let at_rest = self.reading.write();
        signal(&frozen, "SIGSTOP")?;
        drop(at_rest);
        wait(20);
        signal(&frozen, "SIGCONT")?;
        recover()?;

        // The member is gone under one leader, and back under the next.
        s.scale("statefulsets", "varnish", 2)?;
        wait(8);
        shop.set(2, "busy", true)?;
        self.promises.disturb(AFTER_A_CRASH);
        signal(&replicas()?[0], "SIGKILL")?;
        s.scale("statefulsets", "varnish", 3)?;
        wait(25);
        shop.set(2, "busy", false)?;
        recover()?;

        shop.set(0, "busy", true)?;
        wait(5);
        let leader = replicas()?.remove(0);
        self.promises.disturb(AFTER_A_FREEZE);
        signal(&leader, "SIGSTOP")?;
        wait(25);
        signal(&leader, "SIGCONT")?;
        wait(8);
        shop.set(0, "busy", false)?;
        recover()?;

        shop.set(1, "busy", true)?;
        wait(5);
        release::stop_operator()?;
        wait(5);
        release::restore()?;
        wait(8);
        shop.set(1, "busy", false)?;
        recover()
    }
}

#[scenario("history")]
fn slow_exclusive_own_node_no_read_is_older_than_a_purge(s: &Scenario) -> Result<()> {
    let shop = Shop::start(s, 3)?;
    let history = &History::default();
    let end = |result: Result<()>| (history.is_over.store(true, SeqCst), result).1;
    let stack = &shop.stack;
    scope(|scope| {
        let readers = (stack.clients.iter()).map(|it| scope.spawn(move || end(history.read(it))));
        let mut threads: Vec<_> = readers.collect();
        threads.push(scope.spawn(move || end(history.write(stack))));
        let disturbed = end(history.disturb(s, &shop));
        (threads.into_iter()).try_for_each(|thread| thread.join().expect("no panic"))?;
        disturbed
    })?;
    let counts = history.promises.counts();
    println!("{counts:?}");
    ensure!(counts.done > 100 && counts.queued > 100 && counts.reads > 2000);
    Ok(())
}

#[scenario("burst")]
fn slow_exclusive_own_node_a_burst_outlasts_the_operator_and_goes_with_its_pool(
    s: &Scenario,
) -> Result<()> {
    let shop = Shop::start(s, 2)?;
    let client = &shop.stack.clients[0];
    let direct = format!(
        "http://{}",
        api::address(&s.get("pods", "varnish-1")?, 8080)?
    );
    let each = |request: &dyn Fn(u64) -> Fetch, is_right: &dyn Fn(u16, &str) -> bool| {
        (0..20).try_for_each(|batch| {
            for answer in client.fetch_all((500 * batch..500 * (batch + 1)).map(request))? {
                ensure!(is_right(answer.status, &answer.body), "{answer:?}");
            }
            Ok(())
        })
    };
    let journal = || {
        let secrets = api::list(release::NAMESPACE, "secrets", "hitlane.dev/journal")?;
        let pool = format!("{}/varnish", s.namespace());
        let own = secrets
            .iter()
            .filter(|it| it["metadata"]["annotations"]["hitlane.dev/pool"] == pool);
        anyhow::Ok(own.count())
    };
    let read = |n| Fetch::object(n).via(&direct);
    each(&read, &|_, body| body.ends_with("version 0"))?;
    shop.stack.origin.change()?;
    shop.set(1, "busy", true)?;
    let purge = |n| Fetch::new("PURGE", &format!("/objects/{n}"));
    timed("10,000 purges are queued", || {
        // The member that responds has never had these objects.
        each(&purge, &|status, body| {
            status == 404 && body.contains(r#""result":"queued""#)
        })
    })?;
    ensure!(journal()? > 1);
    release::stop_operator()?;
    shop.set(1, "busy", false)?;
    release::restore()?;
    timed("the member is back", || s.settled("varnish", 2))?;
    each(&read, &|_, body| body.ends_with("version 1"))?;
    ensure!(journal()? == 1);

    s.delete("contentpools", "varnish")?;
    until_true("the journal is deleted", || Ok(journal()? == 0))
}
