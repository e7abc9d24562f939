use std::panic::resume_unwind;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use hotroot::{Cache, CacheBuilder, Maintenance, RemovalCause};

pub const DEADLINE: Duration = Duration::from_secs(60);

/// Runs a test that could hang, and fails it if it does.
pub fn with_deadline(test: impl FnOnce() + Send + 'static) {
    let (alive, ended) = mpsc::channel::<()>();
    let runner = thread::spawn(move || {
        let _alive = alive;
        test();
    });
    assert_ne!(ended.recv_timeout(DEADLINE), Err(RecvTimeoutError::Timeout));
    runner.join().unwrap_or_else(|panic| resume_unwind(panic));
}

pub fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// A builder of caches that repeat from run to run, and have no worker.
pub fn manual() -> CacheBuilder<u64, u64> {
    Cache::builder().maintenance(Maintenance::Manual).seed(7)
}

#[derive(Clone)]
pub struct Clock(Arc<Mutex<Instant>>);

impl Clock {
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(Instant::now())))
    }

    pub fn advance(&self, by: Duration) {
        *self.0.lock().unwrap() += by;
    }

    pub fn reader(&self) -> impl Fn() -> Instant + Send + Sync + 'static {
        let clock = self.clone();
        move || *clock.0.lock().unwrap()
    }
}

pub type Event = (u64, u64, RemovalCause);

/// What a listener has heard.
#[derive(Clone, Default)]
pub struct Events(Arc<Mutex<Vec<Event>>>);

impl Events {
    pub fn listener(&self) -> impl Fn(u64, u64, RemovalCause) + Send + Sync + 'static {
        let events = self.clone();
        move |key, value, cause| events.0.lock().unwrap().push((key, value, cause))
    }

    pub fn take(&self) -> Vec<Event> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

/// A `get_with` on another thread, stopped inside its loader.
pub struct PausedLoad {
    resume: mpsc::Sender<()>,
    caller: JoinHandle<u64>,
}

impl PausedLoad {
    /// Returns once the loader has begun. When resumed it ends with `finish`.
    pub fn start(
        cache: &Cache<u64, u64>,
        key: u64,
        finish: impl FnOnce() -> u64 + Send + 'static,
    ) -> Self {
        let ((begin, begun), (resume, resumed)) = (mpsc::channel(), mpsc::channel());
        let cache = cache.clone();
        let caller = thread::spawn(move || {
            cache.get_with(&key, || {
                begin.send(()).unwrap();
                resumed.recv_timeout(DEADLINE).unwrap();
                finish()
            })
        });
        begun.recv_timeout(DEADLINE).unwrap();
        Self { resume, caller }
    }

    pub fn finish(self) -> thread::Result<u64> {
        self.resume.send(()).unwrap();
        self.caller.join()
    }
}

/// Reads a key and inserts it on a miss. Says whether it was a hit.
pub fn access(cache: &Cache<u64, u64>, key: u64) -> bool {
    let hit = cache.get(&key).is_some();
    if !hit {
        cache.insert(key, key);
    }
    hit
}

/// A cache whose entries fall due for a refresh after a second, and its clock.
pub fn refreshing(builder: CacheBuilder<u64, u64>) -> (Cache<u64, u64>, Clock) {
    let clock = Clock::new();
    let builder = builder.refresh_after(secs(1)).clock(clock.reader());
    (builder.build().unwrap(), clock)
}
