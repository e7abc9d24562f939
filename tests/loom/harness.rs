//! What the models share: the runner, small maps, and a value that loom watches.

use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Once, Weak};

use hotroot::{AdaptiveMap, Maintenance, MapBuilder, Recording, View};
use loom::alloc::Track;
use loom::cell::UnsafeCell;
use loom::sync::atomic::AtomicBool;
use loom::sync::mpsc;

/// Runs `body` under every schedule with up to `preemptions`, or `LOOM_MAX_PREEMPTIONS` if set.
pub fn model(preemptions: usize, body: impl Fn() + Send + Sync + 'static) {
    let mut builder = runner();
    builder.preemption_bound.get_or_insert(preemptions);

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

pub fn runner() -> loom::model::Builder {
    exit_on_panic();
    let mut builder = loom::model::Builder::new();
    builder.max_branches = 20_000;
    // A search that is cut short would pass.
    (builder.max_duration, builder.max_permutations) = (None, None);
    builder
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

/// A [`race`] that spends its schedules on the two closures alone. The new thread joins the epoch
/// collector before them and leaves it after, and the rest of the model has one schedule.
pub fn race_on<V: 'static>(
    map: &AdaptiveMap<u32, V>,
    theirs: impl FnOnce(&AdaptiveMap<u32, V>) + 'static,
    ours: impl FnOnce(&AdaptiveMap<u32, V>),
) {
    let ((report, reports), (dismiss, dismissal)) = (mpsc::channel(), mpsc::channel());
    let handle = map.clone();
    loom::stop_exploring();
    let coin = Arc::new(AtomicBool::new(false));
    let tossed = coin.clone();
    let thread = loom::thread::spawn(move || {
        drop(handle.view());
        loom::explore();
        // This load sees the store below in half the schedules, so each closure has its turn at
        // starting without a preemption.
        let ours_first = tossed.load(Relaxed);
        report.send(()).unwrap();
        if ours_first {
            loom::thread::yield_now();
        }
        theirs(&handle);
        report.send(()).unwrap();
        dismissal.recv().unwrap();
    });
    coin.store(true, Relaxed);
    reports.recv().unwrap();
    ours(map);
    reports.recv().unwrap();
    loom::stop_exploring();
    dismiss.send(()).unwrap();
    thread.join().unwrap();
}

pub type Map = AdaptiveMap<u32, Value>;

/// No worker, and a sketch of one counter: loom tracks each counter, at a cost to every fence.
pub fn builder() -> MapBuilder<u32, Value> {
    Map::builder()
        .maintenance(Maintenance::Manual)
        .sketch_width(1)
        .sketch_depth(1)
}

/// A map in which each of `keys` has ten times itself.
pub fn filled(builder: MapBuilder<u32, Value>, keys: &[u32]) -> Map {
    let map = builder.build().unwrap();
    map.extend(keys.iter().map(|&key| (key, Value::new(key * 10))));
    map
}

/// As [`filled`], for a model that is not about the counting of reads.
pub fn unrecorded(keys: &[u32]) -> Map {
    filled(builder().recording(Recording::Off), keys)
}

pub fn read(view: &View<u32, Value>, key: u32) -> Option<u32> {
    view.get(&key).map(Value::get)
}

/// A value in loom's cell. A read must come after its making and before its drop, by the memory
/// model and not only by luck, and it must be dropped by the end of the model.
pub struct Value {
    cell: Track<UnsafeCell<Option<u32>>>,
    life: Arc<()>,
}

/// Tells whether one [`Value`] has been dropped.
pub struct Watch(Weak<()>);

impl Watch {
    pub fn is_dropped(&self) -> bool {
        self.0.strong_count() == 0
    }
}

// SAFETY: only `drop` writes to the cell, and loom checks every access.
#[allow(unsafe_code)]
unsafe impl Sync for Value {}

#[allow(unsafe_code)]
impl Value {
    pub fn new(number: u32) -> Self {
        Self {
            cell: Track::new(UnsafeCell::new(Some(number))),
            life: Arc::new(()),
        }
    }

    pub fn watch(&self) -> Watch {
        Watch(Arc::downgrade(&self.life))
    }

    pub fn get(&self) -> u32 {
        // SAFETY: loom panics first if this races with a write.
        let number = self.cell.get_ref().with(|cell| unsafe { *cell });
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
        let number = self
            .cell
            .get_ref()
            .with_mut(|cell| unsafe { (*cell).take() });
        assert!(number.is_some(), "dropped twice");
    }
}
