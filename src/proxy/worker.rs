//! One thread and one runtime for each core. A connection stays on the worker that accepted it.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use tokio::runtime::LocalRuntime;
use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_local;

use super::listener::Assignment;
use super::{Budget, Capacity};
use crate::log::throttled;
use crate::relay::Scratch;

/// Also keeps the runtime's next wake-up near, which spares most new timers a system call.
const TICK: Duration = Duration::from_secs(1);

/// What the connections of one worker share.
pub(super) struct Worker {
    pub scratch: Scratch,
    pub capacity: Arc<Capacity>,
}

/// Dropping it ends every connection that is still open.
pub struct Workers {
    pub capacity: Arc<Capacity>,
    /// Only control sends, once for each listener.
    pub(super) inboxes: Vec<mpsc::UnboundedSender<Assignment>>,
    threads: Vec<JoinHandle<()>>,
}

impl Workers {
    pub async fn start(budget: Budget) -> io::Result<Self> {
        let mut workers = Self {
            capacity: Arc::default(),
            inboxes: Vec::new(),
            threads: Vec::new(),
        };
        for number in 0..budget.workers {
            let (inbox, assignments) = mpsc::unbounded_channel();
            let (started, has_started) = oneshot::channel();
            let capacity = Arc::clone(&workers.capacity);
            let work = move || match LocalRuntime::new() {
                Ok(runtime) => {
                    let _ = started.send(Ok(()));
                    let scratch = Scratch::new(budget.pipes_per_worker());
                    runtime.block_on(Rc::new(Worker { scratch, capacity }).run(assignments));
                }
                Err(error) => drop(started.send(Err(error))),
            };
            workers.inboxes.push(inbox);
            workers.threads.push(
                thread::Builder::new()
                    .name(format!("worker-{number}"))
                    .spawn(work)?,
            );
            has_started.await.map_err(io::Error::other)??;
        }
        Ok(workers)
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.inboxes.clear();
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}

impl Worker {
    async fn run(self: Rc<Self>, mut assignments: mpsc::UnboundedReceiver<Assignment>) {
        spawn_local(Rc::clone(&self).report_pipe_shortages());
        while let Some(assignment) = assignments.recv().await {
            spawn_local(assignment.serve(Rc::clone(&self)));
        }
    }

    async fn report_pipe_shortages(self: Rc<Self>) {
        let mut reported = 0;
        loop {
            tokio::time::sleep(TICK).await;
            let total = self.scratch.pipes.shortages();
            if total > reported {
                throttled!(
                    info,
                    total,
                    "no pipe was free for some bulk reads, so they were copied"
                );
                reported = total;
            }
        }
    }
}
