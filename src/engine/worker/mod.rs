//! The thread that does upkeep: who it serves, how it is woken, and how it ends.
//!
//! It runs jobs. A job runs when its [`Signal`] is raised or the delay that it asked for has passed.
//! With neither pending, the thread parks with no timer. It lives as long as any [`Lease`] on it.

mod budget;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use self::budget::Budget;
use super::Maintenance;
use crate::sync::thread::{self, JoinHandle, Thread};
use crate::sync::{self, AtomicBool, AtomicU32, Mutex, Ordering, fence, global, per_thread};

/// Does a bounded piece of work, and says how soon it wants to run again, if it does.
type Job = Box<dyn FnMut() -> Option<Duration> + Send>;

/// A job will not run until it is called.
const ASLEEP: u32 = 0;
/// It is running, or has a timer.
const AWAKE: u32 = 1;
/// It should run as soon as the worker can.
const CALLED: u32 = 2;

/// One job's place with a worker.
struct Ticket {
    state: Arc<AtomicU32>,
    /// Locked while the job runs.
    job: Mutex<Option<Job>>,
}

#[derive(Default)]
struct Roster {
    tickets: BTreeMap<u64, Arc<Ticket>>,
    deadlines: BTreeMap<u64, Instant>,
    next_id: u64,
}

/// What the worker's thread shares with those who wake it.
#[derive(Default)]
struct Desk {
    roster: Mutex<Roster>,
    /// Some ticket has been called, so they are worth a scan.
    rung: AtomicBool,
    stop: AtomicBool,
}

/// Ends the thread when dropped.
struct Worker {
    desk: Arc<Desk>,
    thread: Thread,
    handle: Mutex<Option<JoinHandle<()>>>,
    /// A forked child has this struct, but not the thread.
    process: u32,
}

global! { static SHARED: Mutex<Weak<Worker>> = Mutex::new(Weak::new()); }
per_thread! { static IS_WORKER: Cell<bool> = Cell::new(false); }

/// A worker waits for no worker: it could be itself, or one that waits for it.
fn may_wait_for(worker: &Worker) -> bool {
    worker.process == std::process::id() && !IS_WORKER.try_with(Cell::get).unwrap_or(false)
}

impl Worker {
    fn spawn() -> Option<Arc<Self>> {
        let desk = Arc::new(Desk::default());
        let theirs = desk.clone();
        let handle = thread::Builder::new()
            .name("hotroot-worker".into())
            .spawn(move || theirs.serve())
            .ok()?;
        let thread = handle.thread().clone();
        Some(Arc::new(Self {
            desk,
            thread,
            handle: Mutex::new(Some(handle)),
            process: std::process::id(),
        }))
    }

    fn shared() -> Option<Arc<Self>> {
        let mut shared = SHARED.lock();
        let running = shared
            .upgrade()
            .filter(|worker| worker.process == std::process::id());
        running.or_else(|| Self::spawn().inspect(|worker| *shared = Arc::downgrade(worker)))
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        // Relaxed: `unpark` orders it before the return from `park`. Model: `shutdown_races_work`.
        self.desk.stop.store(true, Ordering::Relaxed);
        self.thread.unpark();
        let handle = self.handle.lock().take();
        if may_wait_for(self) {
            // Jobs' panics are caught, so there is no error to pass on.
            let _ = handle.map(JoinHandle::join);
        } else if self.process != std::process::id() {
            // Not even detached: this process never had that thread.
            std::mem::forget(handle);
        }
    }
}

/// Keeps one job with a worker, and that worker alive. Once its drop returns, the job has been
/// dropped too, unless that was on a worker's thread while the job was running.
pub(crate) struct Lease {
    id: u64,
    ticket: Arc<Ticket>,
    worker: Arc<Worker>,
}

impl Lease {
    /// `None` if no worker is wanted, or its thread cannot be started.
    pub(super) fn new(maintenance: Maintenance) -> Option<Self> {
        match maintenance {
            Maintenance::Shared => Worker::shared(),
            Maintenance::Dedicated => Worker::spawn(),
            Maintenance::Manual => None,
        }
        .map(Self::with)
    }

    fn with(worker: Arc<Worker>) -> Self {
        let ticket = Arc::new(Ticket {
            state: Arc::new(AtomicU32::new(ASLEEP)),
            job: Mutex::new(None),
        });
        let mut roster = worker.desk.roster.lock();
        let id = roster.next_id;
        roster.next_id += 1;
        roster.tickets.insert(id, ticket.clone());
        drop(roster);
        Self { id, ticket, worker }
    }

    pub(super) fn another(&self) -> Self {
        Self::with(self.worker.clone())
    }

    /// Sets the job. It first runs when its signal is raised. It may be run at any time besides.
    pub(crate) fn install(&self, job: impl FnMut() -> Option<Duration> + Send + 'static) {
        *self.ticket.job.lock() = Some(Box::new(job));
    }

    pub(crate) fn signal(&self) -> Signal {
        let (desk, thread) = (self.worker.desk.clone(), self.worker.thread.clone());
        Signal(Some(Bell {
            state: self.ticket.state.clone(),
            desk,
            thread,
        }))
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let mut roster = self.worker.desk.roster.lock();
        roster.tickets.remove(&self.id);
        roster.deadlines.remove(&self.id);
        drop(roster);
        // If the job is running and we may not wait, it goes with the worker's copy of the ticket.
        // Models: `lease_ends_while_its_job_runs`, `job_ends_its_own_lease`.
        let job = if may_wait_for(&self.worker) {
            Some(self.ticket.job.lock())
        } else {
            self.ticket.job.try_lock()
        };
        let job = job.and_then(|mut job| job.take());
        drop(job);
    }
}

struct Bell {
    state: Arc<AtomicU32>,
    desk: Arc<Desk>,
    thread: Thread,
}

/// Wakes one job, without a lock. It keeps neither the job nor the worker alive.
pub(crate) struct Signal(Option<Bell>);

impl Signal {
    /// For a job that has no worker.
    pub(crate) fn unheard() -> Self {
        Self(None)
    }

    /// Has the job run soon, even if it has a timer. It will see what this thread did before.
    pub(crate) fn call(&self) {
        let Some(bell) = &self.0 else { return };
        // Release pairs with the Acquire swap in `Ticket::run`, and below with that in `Desk::due`.
        // Model: `call_races_parking`.
        if bell.state.swap(CALLED, Ordering::Release) != CALLED {
            // Not a store, which would hide an earlier caller's Release from the scan, and leave
            // that job called but never run. Model: `two_jobs_are_called_at_once`.
            bell.desk.rung.swap(true, Ordering::Release);
            bell.thread.unpark();
        }
    }

    /// Calls the job if it is asleep, for the price of one load if not. This can miss a job that
    /// is just falling asleep, so it is for those who will be back, and can leave work until then.
    #[inline]
    pub(crate) fn nudge(&self) {
        if self
            .0
            .as_ref()
            .is_some_and(|bell| bell.state.load(Ordering::Relaxed) == ASLEEP)
        {
            self.call();
        }
    }

    /// Makes sure that the job will run again, now or on its timer, and see what this thread did.
    pub(crate) fn notify(&self) {
        // Pairs with the fence in `Ticket::run`: either we see the job asleep, or its last look
        // sees our work. Model: `wake_races_parking`.
        fence(Ordering::SeqCst);
        self.nudge();
    }
}

impl Ticket {
    fn run(&self) -> Option<Duration> {
        const AFTER_PANIC: Duration = Duration::from_millis(50);
        let mut job = self.job.lock();
        // The panic hook has reported it, and jobs keep their state whole.
        let mut run =
            || catch_unwind(AssertUnwindSafe(|| job.as_mut()?())).unwrap_or(Some(AFTER_PANIC));
        let shift = |from, to| {
            self.state
                .compare_exchange(from, to, Ordering::Relaxed, Ordering::Relaxed)
                .is_ok()
        };

        // Acquire pairs with the Release in `Signal::call`.
        self.state.swap(AWAKE, Ordering::Acquire);
        let delay = run();
        if delay.is_some() || !shift(AWAKE, ASLEEP) {
            return delay;
        }
        // Pairs with the fence in `Signal::notify`.
        fence(Ordering::SeqCst);
        run().inspect(|_| {
            shift(ASLEEP, AWAKE);
        })
    }
}

impl Desk {
    /// Adds the jobs that should run now to `due`, and returns when the next of the others should.
    fn due(&self, now: Instant, due: &mut Vec<(u64, Arc<Ticket>)>) -> Option<Instant> {
        let roster = self.roster.lock();
        let is_called = |ticket: &Ticket| ticket.state.load(Ordering::Relaxed) == CALLED;
        // Acquire pairs with the Release swap in `Signal::call`: the scan sees who was called.
        if self.rung.swap(false, Ordering::Acquire) {
            let called = roster
                .tickets
                .iter()
                .filter(|(_, ticket)| is_called(ticket));
            due.extend(called.map(|(id, ticket)| (*id, ticket.clone())));
        }
        let passed = roster
            .deadlines
            .iter()
            .filter(|(_, deadline)| **deadline <= now);
        due.extend(passed.filter_map(|(id, _)| Some((*id, roster.tickets.get(id)?.clone()))));
        due.sort_unstable_by_key(|(id, _)| *id);
        due.dedup_by_key(|(id, _)| *id);
        roster.deadlines.values().min().copied()
    }

    fn serve(&self) {
        /// A job that asks for more still needs a timer, as `notify` counts on one.
        const LONGEST_TIMER: Duration = Duration::from_secs(24 * 60 * 60);
        IS_WORKER.with(|flag| flag.set(true));
        let (mut budget, mut due) = (Budget::new(), Vec::new());
        while !self.stop.load(Ordering::Relaxed) {
            let start = sync::now();
            if let Some(rest) = budget.rest(start) {
                sync::park(Some(rest));
                continue;
            }
            let next = self.due(start, &mut due);
            if due.is_empty() {
                due.shrink_to(16);
                sync::park(next.map(|next| next - start));
                continue;
            }
            for (id, ticket) in due.drain(..) {
                let deadline = ticket
                    .run()
                    .map(|delay| sync::now() + delay.min(LONGEST_TIMER));
                let mut roster = self.roster.lock();
                match deadline.filter(|_| roster.tickets.contains_key(&id)) {
                    Some(deadline) => roster.deadlines.insert(id, deadline),
                    None => roster.deadlines.remove(&id),
                };
                drop(roster);
                // If the job ended its own lease, this drops it, and the table with it.
                let _ = catch_unwind(AssertUnwindSafe(|| drop(ticket)));
            }
            budget.spend(start, sync::now());
        }
    }
}
