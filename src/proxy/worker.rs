//! One thread and one runtime for each core. A connection stays on the worker that accepted it.

use std::cell::RefCell;
use std::io;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use tokio::runtime::LocalRuntime;
use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_local;

use super::listener::Assignment;
use super::record::Record;
use super::waiting::Waiting;
use super::{Budget, Capacity};
use crate::log::throttled;
use crate::relay::Scratch;

/// Also keeps the runtime's next wake-up near, which spares most new timers a system call.
const TICK: Duration = Duration::from_secs(1);

/// What the connections of one worker share.
pub(super) struct Worker {
    pub scratch: Scratch,
    pub capacity: Arc<Capacity>,
    pub waiting: Waiting,
    /// Connections whose backend leg has no keepalive yet, of this tick and of the last.
    young: RefCell<[Vec<Weak<Record>>; 2]>,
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
                    let worker = Worker {
                        scratch: Scratch::new(budget.pipes_per_worker()),
                        capacity,
                        waiting: Waiting::default(),
                        young: RefCell::default(),
                    };
                    runtime.block_on(Rc::new(worker).run(assignments));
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
        spawn_local(Rc::clone(&self).tick());
        while let Some(assignment) = assignments.recv().await {
            spawn_local(assignment.serve(Rc::clone(&self)));
        }
    }

    /// Most connections are gone within a tick, and never pay for keepalive.
    pub fn keep_alive_later(&self, record: &Rc<Record>) {
        self.young.borrow_mut()[0].push(Rc::downgrade(record));
    }

    fn start_keepalives(&self) {
        let [newer, older] = self.young.take();
        self.young.borrow_mut()[1] = newer;
        for record in older.iter().filter_map(Weak::upgrade) {
            if let Some(relay) = &*record.relay.borrow() {
                relay.backend.keep_alive();
            }
        }
    }

    async fn tick(self: Rc<Self>) {
        let mut reported = 0;
        loop {
            tokio::time::sleep(TICK).await;
            self.start_keepalives();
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
