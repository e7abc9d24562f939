//! What the models share: the runner, small maps, and a value that loom watches.

use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Once};

use hotroot::{AdaptiveMap, Maintenance, MapBuilder};
use loom::alloc::Track;
use loom::cell::UnsafeCell;

/// Runs `body` under every schedule with up to `preemptions`, or `LOOM_MAX_PREEMPTIONS` if set.
pub fn model(preemptions: usize, body: impl Fn() + Send + Sync + 'static) {
    exit_on_panic();
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    builder.max_branches = 20_000;
    // A search that is cut short would pass.
    (builder.max_duration, builder.max_permutations) = (None, None);

    let schedules = Arc::new(AtomicUsize::new(0));
    let counter = schedules.clone();
    builder.check(move || {
        counter.fetch_add(1, Relaxed);
        body();
    });
    let schedules = schedules.load(Relaxed);
    println!("{schedules} schedules");
    assert!(schedules > 1, "nothing in this model races");
}

/// Loom reports a race by panicking, and the library catches panics in destructors and in upkeep.
/// So the first panic ends the process, before anything can catch it.
fn exit_on_panic() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        std::panic::set_hook(Box::new(|panic| {
            let thread = std::thread::current();
            let model = thread.name().unwrap_or("a model");
            // Not `eprintln!`, whose output the test runner holds back.
            let _ = writeln!(std::io::stderr(), "\n{model} FAILED: {panic}");
            std::process::exit(101);
        }));
    });
}

/// Runs `theirs` on a new thread and `ours` on this one, and returns both results.
pub fn race<A: 'static, B>(
    theirs: impl FnOnce() -> A + 'static,
    ours: impl FnOnce() -> B,
) -> (A, B) {
    let thread = loom::thread::spawn(theirs);
    let ours = ours();
    (thread.join().unwrap(), ours)
}

pub type Map = AdaptiveMap<u32, Value>;

/// No worker, and a sketch of one counter: loom tracks each counter, at a cost to every fence.
pub fn builder() -> MapBuilder<u32, Value> {
    Map::builder()
        .maintenance(Maintenance::Manual)
        .sketch_width(1)
        .sketch_depth(1)
}

/// A value in loom's cell. A read must come after its making and before its drop, by the memory
/// model and not only by luck, and it must be dropped by the end of the model.
pub struct Value(Track<UnsafeCell<Option<u32>>>);

// SAFETY: only `drop` writes to the cell, and loom checks every access.
#[allow(unsafe_code)]
unsafe impl Sync for Value {}

#[allow(unsafe_code)]
impl Value {
    pub fn new(number: u32) -> Self {
        Self(Track::new(UnsafeCell::new(Some(number))))
    }

    pub fn get(&self) -> u32 {
        // SAFETY: loom panics first if this races with a write.
        let number = self.0.get_ref().with(|cell| unsafe { *cell });
        number.expect("read after its drop")
    }
}

impl Clone for Value {
    fn clone(&self) -> Self {
        Self::new(self.get())
    }
}

#[allow(unsafe_code)]
impl Drop for Value {
    fn drop(&mut self) {
        // SAFETY: loom panics first if this races with any other access.
        let number = self.0.get_ref().with_mut(|cell| unsafe { (*cell).take() });
        assert!(number.is_some(), "dropped twice");
    }
}
