//! Waking the worker, and ending it. No timer fires under loom, so a lost wake-up is a deadlock.

use std::sync::Arc;
use std::time::Duration;

use loom::sync::atomic::{AtomicBool, Ordering::Relaxed};
use loom::sync::{Mutex, mpsc};

use self::shipped::JobHandle;
use crate::harness::{Value, builder, filled, model, race};

// A map's job asks for a timer before it sleeps, so these models bring jobs that do not.
#[allow(dead_code)]
#[path = "../../src/engine/worker/mod.rs"]
mod shipped;

/// For `shipped`, which cannot match the public one exhaustively from outside the crate.
#[allow(dead_code)]
enum Maintenance {
    Shared,
    Dedicated,
    Manual,
}

/// Work for a job. It is Relaxed, so only the signal can make the job see it.
struct Errand {
    wanted: Arc<AtomicBool>,
    done: mpsc::Receiver<()>,
}

impl Errand {
    /// The job asks for `timer` each time that it runs.
    fn install(job_handle: &JobHandle, timer: Option<Duration>) -> Self {
        let (wanted, (report, done)) = (Arc::new(AtomicBool::new(false)), mpsc::channel());
        let (seen, mut report) = (wanted.clone(), Some(report));
        job_handle.install(move || {
            if let Some(report) = report.take_if(|_| seen.load(Relaxed)) {
                report.send(()).unwrap();
            }
            timer
        });
        Self { wanted, done }
    }

    /// Leaves the work, has `wake` say so, and waits until it is done.
    fn run(&self, wake: impl FnOnce()) {
        self.wanted.store(true, Relaxed);
        wake();
        self.done.recv().unwrap();
    }
}

/// The first call has the job running, or falling asleep, or asleep, as `wake` comes.
fn race_parking(wake: fn(&shipped::Signal), timer: Option<Duration>) {
    model(4, move || {
        let job_handle = JobHandle::new(Maintenance::Dedicated).unwrap();
        let (errand, signal) = (Errand::install(&job_handle, timer), job_handle.signal());
        signal.call();
        errand.run(|| wake(&signal));
    });
}

#[test]
fn wake_races_parking() {
    race_parking(shipped::Signal::notify, None);
}

#[test]
fn call_races_parking() {
    for timer in [None, Some(Duration::MAX)] {
        race_parking(shipped::Signal::call, timer);
    }
}

#[test]
fn two_jobs_are_called_at_once() {
    model(2, || {
        let job_handle = JobHandle::new(Maintenance::Dedicated).unwrap();
        let other = job_handle.another();
        let [theirs, ours] = [&job_handle, &other].map(|job_handle| {
            let (errand, signal) = (Errand::install(job_handle, None), job_handle.signal());
            move || errand.run(|| signal.call())
        });
        race(theirs, ours);
        loom::stop_exploring();
    });
}

#[test]
fn shutdown_races_work() {
    model(2, || {
        let map = filled(builder().maintenance(hotroot::Maintenance::Dedicated), &[]);
        let value = Value::new(10);
        let stored = value.watch();
        map.insert(1, value);
        drop(map);
        assert!(stored.is_dropped());
    });
}

/// The thread goes on for another job, so it is not its end that the drop waits for.
#[test]
fn handle_drops_while_its_job_runs() {
    model(3, || {
        let job_handle = JobHandle::new(Maintenance::Dedicated).unwrap();
        let _other = job_handle.another();
        let owned = Value::new(1);
        let watch = owned.watch();
        job_handle.install(move || {
            loom::thread::yield_now();
            assert_eq!(owned.get(), 1);
            None
        });
        job_handle.signal().call();
        drop(job_handle);
        assert!(watch.is_dropped());
    });
}

/// As when a value's destructor drops a map's last handle.
#[test]
fn job_drops_its_own_handle() {
    model(3, || {
        let job_handle = Arc::new(JobHandle::new(Maintenance::Dedicated).unwrap());
        let slot = Arc::new(Mutex::new(Some(job_handle.clone())));
        // Loom fails the model if the job, and so this value, is never dropped.
        let owned = Value::new(1);
        job_handle.install(move || {
            assert_eq!(owned.get(), 1);
            let job_handle = slot.lock().unwrap().take();
            drop(job_handle);
            None
        });
        job_handle.signal().call();
    });
}

/// The new job gets the old thread or a new one, but never one that has been told to stop.
#[test]
fn new_job_races_last_job() {
    model(2, || {
        let last = JobHandle::new(Maintenance::Shared).unwrap();
        race(
            move || drop(last),
            || {
                let job_handle = JobHandle::new(Maintenance::Shared).unwrap();
                Errand::install(&job_handle, None).run(|| job_handle.signal().call());
            },
        );
    });
}
