//! One job, and the protocol by which it is woken and falls asleep.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use super::calls::CallBit;
use crate::sync::thread::Thread;
use crate::sync::{AtomicU32, Mutex, Ordering, fence};
use crate::unwind::catch;

/// Does a bounded piece of work, and says how soon it wants to run again, if it does.
pub(super) type Job = Box<dyn FnMut() -> Option<Duration> + Send>;

/// A job's place in the queue. A later job may get the same.
pub(super) type JobId = usize;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum JobKind {
    /// Freeing and expiry. These are guaranteed, so the budget does not apply.
    Required,
    Learning,
}

/// A job will not run until it is called.
const ASLEEP: u32 = 0;
/// It is running, or has a timer.
const AWAKE: u32 = 1;
/// It should run as soon as the worker can.
const CALLED: u32 = 2;

/// What a job shares with those who wake it.
struct JobStatus {
    state: AtomicU32,
    /// The processor time that it has taken, in nanoseconds. It orders nothing.
    time_used: AtomicU64,
    /// The bit is raised, and the worker unparked, when the job is called.
    bit: CallBit,
    worker: Thread,
}

/// A job and its status, shared by its handle and its worker.
pub(super) struct JobCell {
    pub(super) id: JobId,
    pub(super) kind: JobKind,
    status: Arc<JobStatus>,
    /// Locked while the job runs.
    pub(super) job: Mutex<Option<Job>>,
}

impl JobCell {
    pub(super) fn new(id: JobId, kind: JobKind, bit: CallBit, worker: Thread) -> Self {
        Self {
            id,
            kind,
            status: Arc::new(JobStatus {
                state: AtomicU32::new(ASLEEP),
                time_used: AtomicU64::new(0),
                bit,
                worker,
            }),
            job: Mutex::new(None),
        }
    }

    pub(super) fn signal(&self) -> Signal {
        Signal(Some(self.status.clone()))
    }

    pub(super) fn charge(&self, time: Duration) {
        (self.status.time_used).fetch_add(time.as_nanos() as u64, Ordering::Relaxed);
    }

    /// Runs the job, and says how soon it wants to run again, if it does.
    pub(super) fn run(&self) -> Option<Duration> {
        const AFTER_PANIC: Duration = Duration::from_millis(50);
        let (mut job, state) = (self.job.lock(), &self.status.state);
        // A job that panics is tried again later. The panic hook has reported it, and its state is whole.
        let mut run = || catch(|| job.as_mut()?()).unwrap_or(Some(AFTER_PANIC));
        let shift = |from, to| {
            state
                .compare_exchange(from, to, Ordering::Relaxed, Ordering::Relaxed)
                .is_ok()
        };

        // Acquire pairs with the Release in `Signal::call`.
        state.swap(AWAKE, Ordering::Acquire);
        let delay = run();
        if delay.is_some() || !shift(AWAKE, ASLEEP) {
            return delay;
        }
        // Pairs with the fence in `Signal::notify`. The job runs once more, for work that came
        // while it was still awake, and so did not call it.
        fence(Ordering::SeqCst);
        run().inspect(|_| {
            shift(ASLEEP, AWAKE);
        })
    }
}

/// Wakes one job, without a lock. It keeps neither the job nor the worker alive.
#[derive(Clone)]
pub(crate) struct Signal(Option<Arc<JobStatus>>);

impl Signal {
    /// For a job that has no worker.
    pub(crate) fn disconnected() -> Self {
        Self(None)
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.0.is_some()
    }

    /// The processor time that the job has taken so far.
    pub(crate) fn time_used(&self) -> Duration {
        let nanoseconds = |status: &Arc<JobStatus>| status.time_used.load(Ordering::Relaxed);
        Duration::from_nanos(self.0.as_ref().map_or(0, nanoseconds))
    }

    /// Has the job run soon, even if it has a timer. It will see what this thread did before.
    pub(crate) fn call(&self) {
        let Some(status) = &self.0 else { return };
        // Release pairs with the Acquire swap in `JobCell::run`. Model: `call_races_parking`.
        if status.state.swap(CALLED, Ordering::Release) != CALLED {
            status.bit.raise();
            status.worker.unpark();
        }
    }

    /// Calls the job if it is asleep, for the price of one load if not. This can miss a job that
    /// is just falling asleep, so it suits only callers whose work can wait for their next call.
    #[inline]
    pub(crate) fn nudge(&self) {
        let is_asleep = |status: &Arc<JobStatus>| status.state.load(Ordering::Relaxed) == ASLEEP;
        if self.0.as_ref().is_some_and(is_asleep) {
            self.call();
        }
    }

    /// Makes sure that the job will run again, now or on its timer, and see what this thread did.
    pub(crate) fn notify(&self) {
        // Pairs with the fence in `JobCell::run`: either we see the job asleep, or its last look
        // sees our work. Model: `wake_races_parking`.
        fence(Ordering::SeqCst);
        self.nudge();
    }
}
