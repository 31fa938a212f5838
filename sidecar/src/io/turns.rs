//! Lets a crowd of connections begin their requests a few at a time, so that those under way end first.
//!
//! The runtime alone would read thousands of requests before the first response. Each would then have left the CPU's
//! caches by its next step, and would need a connection of its own to a member. Only waking is delayed: a request that
//! waits for a slow member holds nobody up.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Wake, Waker};

use parking_lot::Mutex;
use tokio::sync::Notify;

/// Fewer connections than this fit in the CPU's caches.
const CROWD: usize = 256;

/// So many begin between two looks at all sockets.
const AT_ONCE: usize = 24;

/// The connections that have a request to read, in the order in which those came.
#[derive(Default)]
pub(crate) struct Turns {
    queue: Mutex<VecDeque<Waker>>,
    filled: Notify,
}

impl Turns {
    /// It must run for as long as there are connections.
    pub(crate) async fn run(&self) -> Infallible {
        let mut next = Vec::new();
        loop {
            {
                let mut queue = self.queue.lock();
                let count = queue.len().min(AT_ONCE);
                next.extend(queue.drain(..count));
            }
            if next.is_empty() {
                self.filled.notified().await;
            } else {
                next.drain(..).for_each(Waker::wake);
                // This goes on once the runtime has run them, and has polled its sockets.
                tokio::task::yield_now().await;
            }
        }
    }
}

/// One connection's way into the queue.
pub(crate) struct Turn {
    turns: Arc<Turns>,
    task: Waker,
}

impl Turn {
    pub(crate) fn new(turns: Arc<Turns>, task: Waker) -> Arc<Self> {
        Arc::new(Self { turns, task })
    }

    /// In a crowd, what to wait for the next request with.
    pub(super) fn waker(self: &Arc<Self>) -> Option<Waker> {
        // Each connection holds one.
        (Arc::strong_count(&self.turns) > CROWD).then(|| self.clone().into())
    }
}

impl Wake for Turn {
    fn wake(self: Arc<Self>) {
        let mut queue = self.turns.queue.lock();
        queue.push_back(self.task.clone());
        if queue.len() == 1 {
            self.turns.filled.notify_one();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures::FutureExt;

    use super::*;

    struct Task(usize, Arc<Mutex<Vec<usize>>>);

    impl Wake for Task {
        fn wake(self: Arc<Self>) {
            self.1.lock().push(self.0);
        }
    }

    #[test]
    fn only_a_crowd_takes_turns_and_all_of_it_is_woken_in_order() {
        let (turns, woken) = (Arc::<Turns>::default(), Arc::<Mutex<Vec<_>>>::default());
        let join = |n| Turn::new(turns.clone(), Arc::new(Task(n, woken.clone())).into());
        assert!(join(0).waker().is_none());
        let crowd: Vec<_> = (0..CROWD).map(join).collect();
        let mut run = pin!(turns.run());
        assert!(run.as_mut().now_or_never().is_none());
        crowd.iter().for_each(|it| it.waker().unwrap().wake());
        for step in 1..=CROWD.div_ceil(AT_ONCE) {
            assert!(run.as_mut().now_or_never().is_none());
            assert_eq!(*woken.lock(), Vec::from_iter(0..CROWD.min(step * AT_ONCE)));
        }
    }
}
