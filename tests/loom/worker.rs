//! Waking the worker, and ending it. No timer fires under loom, so a lost wake-up is a deadlock.

use std::sync::Arc;
use std::time::Duration;

use loom::sync::atomic::{AtomicBool, Ordering::Relaxed};
use loom::sync::{Mutex, mpsc};

use self::shipped::Lease;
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
    fn install(lease: &Lease, timer: Option<Duration>) -> Self {
        let (wanted, (report, done)) = (Arc::new(AtomicBool::new(false)), mpsc::channel());
        let (seen, mut report) = (wanted.clone(), Some(report));
        lease.install(move || {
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
        let lease = Lease::new(Maintenance::Dedicated).unwrap();
        let (errand, signal) = (Errand::install(&lease, timer), lease.signal());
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
        let lease = Lease::new(Maintenance::Dedicated).unwrap();
        let other = lease.another();
        let [theirs, ours] = [&lease, &other].map(|lease| {
            let (errand, signal) = (Errand::install(lease, None), lease.signal());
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

/// The thread goes on for another lease, so it is not its end that the drop waits for.
#[test]
fn lease_ends_while_its_job_runs() {
    model(3, || {
        let lease = Lease::new(Maintenance::Dedicated).unwrap();
        let _other = lease.another();
        let owned = Value::new(1);
        let watch = owned.watch();
        lease.install(move || {
            loom::thread::yield_now();
            assert_eq!(owned.get(), 1);
            None
        });
        lease.signal().call();
        drop(lease);
        assert!(watch.is_dropped());
    });
}

/// As when a value's destructor drops a map's last handle.
#[test]
fn job_ends_its_own_lease() {
    model(3, || {
        let lease = Arc::new(Lease::new(Maintenance::Dedicated).unwrap());
        let slot = Arc::new(Mutex::new(Some(lease.clone())));
        // Loom fails the model if the job, and so this value, is never dropped.
        let owned = Value::new(1);
        lease.install(move || {
            assert_eq!(owned.get(), 1);
            let lease = slot.lock().unwrap().take();
            drop(lease);
            None
        });
        lease.signal().call();
    });
}

/// The new lease gets the old thread or a new one, but never one that has been told to stop.
#[test]
fn new_lease_races_last_lease() {
    model(2, || {
        let last = Lease::new(Maintenance::Shared).unwrap();
        race(
            move || drop(last),
            || {
                let lease = Lease::new(Maintenance::Shared).unwrap();
                Errand::install(&lease, None).run(|| lease.signal().call());
            },
        );
    });
}
