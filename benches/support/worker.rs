//! Watches hotroot's background thread from outside.

use std::ops::AddAssign;
use std::time::{Duration, Instant};
use std::{fs, thread};

use hotroot::Stats;

const THREAD_NAME: &str = "hotroot-worker";

/// The worker's CPU time so far. Only Linux tells.
fn cpu_time() -> Option<Duration> {
    let tasks = fs::read_dir("/proc/self/task").ok()?;
    let times = tasks.filter_map(|task| {
        let task = task.ok()?.path();
        if fs::read_to_string(task.join("comm")).ok()?.trim_end() != THREAD_NAME {
            return None;
        }
        let fields = fs::read_to_string(task.join("schedstat")).ok()?;
        fields
            .split(' ')
            .next()?
            .parse()
            .ok()
            .map(Duration::from_nanos)
    });
    times.reduce(|a, b| a + b)
}

/// Gives the worker up to a second to fall under 1% of a core. It has only timers left by then,
/// if the caller has just called `maintain`.
pub fn wait_until_idle() {
    // Longer than a scheduler tick, which is when a running thread's time is updated.
    const PAUSE: Duration = Duration::from_millis(20);
    for _ in 0..50 {
        let before = cpu_time().unwrap_or_default();
        thread::sleep(PAUSE);
        if cpu_time().unwrap_or_default() < before + PAUSE / 100 {
            return;
        }
    }
}

/// What hotroot did during a stretch of load.
#[derive(Clone, Copy, Default)]
pub struct Activity {
    pub operations: usize,
    pub elapsed: Duration,
    pub worker_cpu: Option<Duration>,
    reads: u64,
    front_hits: u64,
}

impl Activity {
    pub fn front_hit_ratio(&self) -> Option<f64> {
        (self.reads > 0).then(|| self.front_hits as f64 / self.reads as f64)
    }

    /// The worker's share of one core.
    pub fn worker_share(&self) -> Option<f64> {
        Some(self.worker_cpu?.div_duration_f64(self.elapsed))
    }
}

impl AddAssign for Activity {
    fn add_assign(&mut self, other: Self) {
        self.operations += other.operations;
        self.elapsed += other.elapsed;
        self.reads += other.reads;
        self.front_hits += other.front_hits;
        if let Some(cpu) = other.worker_cpu {
            *self.worker_cpu.get_or_insert_default() += cpu;
        }
    }
}

pub struct Meter<F> {
    stats: F,
    stats_before: Option<Stats>,
    cpu_before: Duration,
    started: Instant,
}

impl<F: Fn() -> Option<Stats>> Meter<F> {
    pub fn start(stats: F) -> Self {
        Self {
            stats_before: stats(),
            stats,
            cpu_before: cpu_time().unwrap_or_default(),
            started: Instant::now(),
        }
    }

    pub fn read(self, operations: usize) -> Activity {
        let mut activity = Activity {
            operations,
            elapsed: self.started.elapsed(),
            worker_cpu: cpu_time().map(|cpu| cpu.saturating_sub(self.cpu_before)),
            ..Activity::default()
        };
        if let (Some(before), Some(after)) = (self.stats_before, (self.stats)()) {
            activity.reads = after.reads.saturating_sub(before.reads);
            activity.front_hits = after.front_hits.saturating_sub(before.front_hits);
        }
        activity
    }
}
