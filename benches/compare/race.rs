//! The ways to time contenders. They take turns, so that a slow spell of the machine falls on
//! all alike, and hotroot's worker is idle before the next one starts.

use std::hint::black_box;
use std::sync::Barrier;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread;
use std::time::{Duration, Instant};

use crate::contender::{Contender, Entrant, HOTROOT, Subject};
use crate::timings::{Timings, nanoseconds_each};
use crate::worker::{self, Activity, Meter};
use crate::workload::{BLOCK_OPERATIONS, Block, take_operations};

// A turn opens with an untimed lead-in, which wins back the processor's caches from the last
// contender. Each part ends at its limit of operations or of time, whichever comes first, so a
// slow contender is timed on a prefix of the same operations.
const LEAD_IN_OPERATIONS: usize = 400_000;
const LEAD_IN_TIME: Duration = Duration::from_millis(30);
const TIMED_OPERATIONS: usize = 1_000_000;
const TIMED_TIME: Duration = Duration::from_millis(50);

/// Runs one contender's turn. `run` returns its nanoseconds an operation, and how many
/// operations it made, timed or not.
pub fn turn<K, S: Subject<K> + ?Sized>(
    timings: &mut Timings,
    entrant: &Entrant<S>,
    run: impl FnOnce() -> (f64, usize),
) {
    let meter = (entrant.contender == HOTROOT).then(|| Meter::start(|| entrant.subject.stats()));
    let (nanoseconds, operations) = run();
    timings.record(entrant.contender, nanoseconds);
    if let Some(meter) = meter {
        timings.activity += meter.read(operations);
    }
    if entrant.contender == HOTROOT || entrant.subject.learns() {
        rest(entrant);
    }
}

/// Does now what the worker would otherwise do, in bursts, during another contender's turn.
pub fn rest<K, S: Subject<K> + ?Sized>(entrant: &Entrant<S>) {
    entrant.subject.settle();
    worker::wait_until_idle();
}

/// Serves the next `operations` of `stream`, untimed, to those that learn, and settles them.
pub fn warm_up<K, S: Subject<K> + ?Sized>(
    entrants: &[Entrant<S>],
    stream: &mut dyn Iterator<Item = Block<K>>,
    operations: usize,
) {
    const BURST: usize = 1_000_000;
    let learners = || entrants.iter().filter(|entrant| entrant.subject.learns());
    if learners().next().is_none() {
        return;
    }
    for _ in 0..operations.div_ceil(BURST) {
        let blocks = take_operations(stream, BURST);
        for learner in learners() {
            blocks.iter().for_each(|block| learner.serve_checked(block));
        }
    }
    learners().for_each(rest);
}

/// Times each entrant on `rounds` fresh stretches of an endless stream.
///
/// With several threads, the time is that of the wall clock over the operations of all.
pub fn on_stream<K: Sync, S: Subject<K> + ?Sized>(
    entrants: &[Entrant<S>],
    stream: &mut dyn Iterator<Item = Block<K>>,
    threads: usize,
    rounds: usize,
) -> Timings {
    let mut timings = Timings::default();
    for _ in 0..rounds {
        let lead_in = take_operations(stream, LEAD_IN_OPERATIONS);
        let timed = take_operations(stream, TIMED_OPERATIONS);
        let writes_race = threads > 1 && timed.iter().any(|block| !block.writes.is_empty());
        for entrant in entrants {
            let contender = entrant.contender;
            // Not every peer promises that a key stays visible while it is overwritten.
            let excused = writes_race && contender != HOTROOT;
            let erred = AtomicBool::new(false);
            let serve = |block: &Block<K>| {
                if !excused {
                    entrant.serve_checked(block);
                } else if entrant.subject.serve(block) != block.checksum {
                    // Relaxed: read after the threads are joined.
                    erred.store(true, Relaxed);
                }
            };
            turn(&mut timings, entrant, || {
                let lead_in = Phase::new(&lead_in, LEAD_IN_TIME);
                let timed = Phase::new(&timed, TIMED_TIME);
                let elapsed = run_phases(&[&lead_in, &timed], threads, &serve);
                let nanoseconds = nanoseconds_each(elapsed, timed.operations());
                (nanoseconds, lead_in.operations() + timed.operations())
            });
            if erred.into_inner() && !timings.inconsistent.contains(&contender) {
                timings.inconsistent.push(contender);
            }
        }
    }
    timings
}

/// Builds each contender afresh, lets it learn on the first half of a trace and times it once
/// on the second. A short trace, being noisier and cheap, gets more rounds.
pub fn on_trace<K: Clone, S: Subject<K> + ?Sized>(
    field: &[Contender],
    build: impl Fn(Contender) -> Entrant<S>,
    trace: &[K],
    answer: impl Fn(&K) -> u64,
    rounds: usize,
) -> Timings {
    let block = |keys: &[K]| Block::of_reads(keys.iter().map(|key| (key.clone(), answer(key))));
    let (first, second) = trace.split_at(trace.len() / 2);
    let lead_in = block(&first[first.len().saturating_sub(LEAD_IN_OPERATIONS)..]);
    let (first, second) = (block(first), block(second));
    let operations = second.keys.len();
    let rounds = if operations < 50_000 {
        3 * rounds
    } else {
        rounds
    };

    let mut timings = Timings::default();
    for _ in 0..rounds {
        for &contender in field {
            let entrant = build(contender);
            let subject = &entrant.subject;
            entrant.serve_checked(if subject.learns() { &first } else { &lead_in });
            subject.settle();
            turn(&mut timings, &entrant, || {
                let started = Instant::now();
                entrant.serve_checked(black_box(&second));
                (nanoseconds_each(started.elapsed(), operations), operations)
            });
        }
    }
    timings
}

/// How many operations the blocks of a [`Load`] should hold.
pub const LOAD_OPERATIONS: usize = 8_000_000;

/// Unbroken load for longer than any stream that fits in memory would last: it goes round
/// the blocks, which hold far more reads than a front has entries.
pub struct Load<'a, K> {
    blocks: &'a [Block<K>],
    next: usize,
}

impl<'a, K: Sync> Load<'a, K> {
    pub fn new(blocks: &'a [Block<K>]) -> Self {
        Self { blocks, next: 0 }
    }

    /// Reads flat out for `time`, from where the last call stopped.
    pub fn sustain<S: Subject<K> + ?Sized>(
        &mut self,
        entrant: &Entrant<S>,
        threads: usize,
        time: Duration,
    ) -> Activity {
        let phase = Phase {
            first: self.next,
            most: usize::MAX,
            ..Phase::new(self.blocks, time)
        };
        let meter = Meter::start(|| entrant.subject.stats());
        run_phases(&[&phase], threads, &|block| entrant.serve_checked(block));
        self.next += phase.operations() / BLOCK_OPERATIONS;
        meter.read(phase.operations())
    }
}

/// Blocks that threads claim one by one, so that all of them stop together.
struct Phase<'a, K> {
    blocks: &'a [Block<K>],
    first: usize,
    most: usize,
    time: Duration,
    claimed: AtomicUsize,
}

impl<'a, K> Phase<'a, K> {
    fn new(blocks: &'a [Block<K>], time: Duration) -> Self {
        Self {
            blocks,
            first: 0,
            most: blocks.len(),
            time,
            claimed: AtomicUsize::new(0),
        }
    }

    /// Returns when this thread started and stopped.
    fn run(&self, serve: &dyn Fn(&Block<K>)) -> (Instant, Instant) {
        let started = Instant::now();
        while started.elapsed() < self.time {
            // Relaxed: the counter only deals out numbers.
            let claim = self.claimed.fetch_add(1, Relaxed);
            if claim >= self.most {
                break;
            }
            serve(black_box(
                &self.blocks[(self.first + claim) % self.blocks.len()],
            ));
        }
        (started, Instant::now())
    }

    fn operations(&self) -> usize {
        self.claimed.load(Relaxed).min(self.most) * BLOCK_OPERATIONS
    }
}

/// Runs the phases in order, and returns how long the last one took.
fn run_phases<K: Sync>(
    phases: &[&Phase<'_, K>],
    threads: usize,
    serve: &(dyn Fn(&Block<K>) + Sync),
) -> Duration {
    // Threads meet only before the first phase: later, one that had panicked would never come.
    let ready = Barrier::new(threads);
    let work = || {
        ready.wait();
        let spans = phases.iter().map(|phase| phase.run(serve));
        spans.reduce(|_, later| later).expect("there is a phase")
    };
    thread::scope(|scope| {
        let others: Vec<_> = (1..threads).map(|_| scope.spawn(work)).collect();
        let (mut started, mut stopped) = work();
        for other in others {
            let span = other.join().expect("a reader panicked");
            (started, stopped) = (started.min(span.0), stopped.max(span.1));
        }
        stopped - started
    })
}
