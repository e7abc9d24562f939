//! The background thread that does upkeep, as a set of jobs.
//!
//! A job runs when its [`Signal`] is raised or the delay that it asked for has passed.
//! Freeing and expiry run as soon as they are due. Learning jobs take turns, within one [`Budget`].
//! With nothing pending, the thread parks with no timer. It lives as long as any [`JobHandle`] on it.

mod budget;
mod calls;
mod job;
mod queue;

use std::cell::Cell;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use self::budget::{Budget, thread_time};
use self::job::{JobCell, JobKind};
use self::queue::JobQueue;
use super::Maintenance;
use crate::sync::thread::{self, JoinHandle, Thread};
use crate::sync::{self, AtomicBool, HeldLock, MODEL, Mutex, Ordering, global, per_thread};
use crate::unwind::contain;

pub(crate) use job::Signal;

/// What the worker's thread shares with those who give it jobs.
#[derive(Default)]
struct Schedule {
    queue: Mutex<JobQueue>,
    stop: AtomicBool,
}

/// Ends the thread when dropped.
struct Worker {
    schedule: Arc<Schedule>,
    thread: Thread,
    handle: Mutex<Option<JoinHandle<()>>>,
    /// A forked child has this struct, but not the thread.
    process: u32,
}

global! { static SHARED: Mutex<Weak<Worker>> = Mutex::new(Weak::new()); }
per_thread! { static IS_WORKER: Cell<bool> = Cell::new(false); }

/// Whether this thread can wait for `worker` without a deadlock. A worker cannot, as that could be
/// itself, or one that is waiting for it. Nor can a thread that holds a table's lock, which a
/// destructor on the worker could be waiting for. Nor can a forked child, which lacks the thread.
fn may_wait_for(worker: &Worker) -> bool {
    worker.process == std::process::id()
        && !IS_WORKER.try_with(Cell::get).unwrap_or(false)
        && !HeldLock::exists()
}

impl Worker {
    fn spawn() -> Option<Arc<Self>> {
        /// The worker runs destructors, which may recurse as deep as they can on a main thread. Only the
        /// pages that are used take memory.
        const STACK_BYTES: usize = 16 << 20;
        let schedule = Arc::new(Schedule::default());
        let theirs = schedule.clone();
        let handle = thread::Builder::new()
            .name("hotroot-worker".into())
            .stack_size(STACK_BYTES)
            .spawn(move || theirs.serve())
            .ok()?;
        let thread = handle.thread().clone();
        Some(Arc::new(Self {
            schedule,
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
        self.schedule.stop.store(true, Ordering::Relaxed);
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
/// dropped too, unless the job was running and this thread [may not wait](may_wait_for).
pub(crate) struct JobHandle {
    cell: Arc<JobCell>,
    worker: Arc<Worker>,
}

impl JobHandle {
    /// For a job that is not held to the budget. `None` if no worker is wanted, or its thread cannot
    /// be started.
    pub(super) fn new(maintenance: Maintenance) -> Option<Self> {
        let worker = match maintenance {
            Maintenance::Shared => Worker::shared(),
            Maintenance::Dedicated => Worker::spawn(),
            Maintenance::Manual => None,
        };
        Some(Self::with(worker?, JobKind::Required))
    }

    fn with(worker: Arc<Worker>, kind: JobKind) -> Self {
        let thread = worker.thread.clone();
        let cell = worker.schedule.queue.lock().add(kind, thread);
        Self { cell, worker }
    }

    /// For another such job, on the same thread.
    pub(super) fn another(&self) -> Self {
        Self::with(self.worker.clone(), JobKind::Required)
    }

    /// For a job on the same thread that is held to the budget.
    pub(super) fn for_learning(&self) -> Self {
        Self::with(self.worker.clone(), JobKind::Learning)
    }

    /// Sets the job. It runs when its signal is raised, and may also be run for no reason.
    pub(crate) fn install(&self, job: impl FnMut() -> Option<Duration> + Send + 'static) {
        *self.cell.job.lock() = Some(Box::new(job));
    }

    pub(crate) fn signal(&self) -> Signal {
        self.cell.signal()
    }
}

impl Drop for JobHandle {
    fn drop(&mut self) {
        self.worker.schedule.queue.lock().remove(self.cell.id);
        // If the job is running and we may not wait, it goes with the worker's reference to the
        // cell. Models: `handle_drops_while_its_job_runs`, `job_drops_its_own_handle`.
        let job = if may_wait_for(&self.worker) {
            Some(self.cell.job.lock())
        } else {
            self.cell.job.try_lock()
        };
        let job = job.and_then(|mut job| job.take());
        drop(job);
    }
}

impl Schedule {
    fn serve(&self) {
        IS_WORKER.with(|flag| flag.set(true));
        let origin = sync::now();
        let mut budget = Budget::new(origin);
        // Relaxed: `unpark` in `Worker::drop` orders the store before our return from `park`.
        while !self.stop.load(Ordering::Relaxed) {
            let now = sync::now();
            let next = self.queue.lock().next(now, budget.resumes_at);
            match next {
                Ok(cell) => self.run(cell, &mut budget, origin),
                Err(due) => sync::park(due.map(|due| due - now)),
            }
        }
    }

    /// Runs one job, charges it for its time, and schedules its next run.
    fn run(&self, cell: Arc<JobCell>, budget: &mut Budget, origin: Instant) {
        /// What the kernel and the scheduling spend on a job, which its own clock does not see.
        const OVERHEAD: Duration = Duration::from_micros(10);
        /// A job that takes longer than this is running slow user code. It then rests for three times
        /// the excess, so that the other jobs get most of the worker.
        const SLOW: Duration = Duration::from_millis(10);
        const LONGEST_REST: Duration = Duration::from_millis(500);

        let (start, start_time) = (sync::now(), thread_time());
        let delay = cell.run();
        let (end, time) = (sync::now(), thread_time() - start_time + OVERHEAD);
        cell.charge(time);
        if cell.kind == JobKind::Learning {
            budget.spend(start, end, time);
        }
        let due = delay.map(|delay| timer(end, delay, origin));
        let rest = ((end - start).saturating_sub(SLOW) * 3).min(LONGEST_REST);
        self.queue.lock().reschedule(&cell, due, end + rest);
        // If the job dropped its own handle, this drops the job, and the table with it.
        contain(|| drop(cell));
    }
}

/// The time that is `delay` from `now`. Longer delays end on a common tick, so that many tables
/// share one wake-up.
fn timer(now: Instant, delay: Duration, origin: Instant) -> Instant {
    const TICK: Duration = Duration::from_millis(8);
    /// A job that asks for more still needs a timer, as `notify` counts on one.
    const LONGEST: Duration = Duration::from_secs(24 * 60 * 60);
    let exact = now + delay.min(LONGEST);
    if delay < TICK || MODEL {
        return exact;
    }
    let since = (exact - origin).as_nanos();
    exact + Duration::from_nanos((since.next_multiple_of(TICK.as_nanos()) - since) as u64)
}
