//! Records what real threads see of a few keys while the front is swapped under them, and has
//! a checker look for an order of the calls that explains it.

use std::hash::{Hash, Hasher};
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::thread;

use hotroot::{AdaptiveMap, View};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use todc_utils::{Action, History, Specification, WGLChecker};

use crate::support::{Stored, within_deadline};

const KEYS: usize = 6;
/// Entries that never change, so that the tree has tiers for hot keys to move between.
const BALLAST: std::ops::Range<u64> = KEYS as u64..64;
const CLIENTS: u64 = 3;
/// The checker's work grows with the square of this.
const CALLS_PER_HISTORY: usize = 50;
const LEAST_HISTORIES: u64 = 160;
const LEAST_SWAPS: u64 = 1000;

type State = [Option<u64>; KEYS];

/// A call with what it returned. Every value written is unique.
#[derive(Clone, Copy, Debug)]
enum Op {
    Get {
        key: usize,
        saw: Option<u64>,
    },
    /// An insert, a removal or a `compute`.
    Set {
        key: usize,
        to: Option<u64>,
        saw: Option<u64>,
    },
    GetOrInsert {
        key: usize,
        value: u64,
        got: u64,
    },
    /// A view, a snapshot, or a batch that was abandoned.
    Look {
        saw: State,
    },
    /// A batch, or `replace_all`.
    SetAll {
        to: State,
        saw: State,
    },
}

struct Sequential;

impl Specification for Sequential {
    type State = State;
    type Operation = Op;

    fn init() -> State {
        [None; KEYS]
    }

    fn apply(op: &Op, state: &State) -> (bool, State) {
        let mut next = *state;
        let legal = match *op {
            Op::Get { key, saw } => saw == state[key],
            Op::Set { key, to, saw } => saw == std::mem::replace(&mut next[key], to),
            Op::GetOrInsert { key, value, got } => got == *next[key].get_or_insert(value),
            Op::Look { saw } => saw == *state,
            Op::SetAll { to, saw } => saw == std::mem::replace(&mut next, to),
        };
        (legal, next)
    }
}

#[derive(Clone, Copy, Debug)]
struct Timed {
    called: i64,
    op: Op,
    returned: i64,
}

fn timed(called: i64, op: Op, returned: i64) -> Timed {
    Timed {
        called,
        op,
        returned,
    }
}

fn is_linearizable(history: &[Timed]) -> bool {
    // The times give the order, so each call can be a process of its own.
    let events = history.iter().enumerate().flat_map(|(process, call)| {
        [
            (call.called, (process, Action::Call(call.op))),
            (call.returned, (process, Action::Response(call.op))),
        ]
    });
    let mut events: Vec<_> = events.collect();
    events.sort_by_key(|&(time, _)| time);
    let actions = events.into_iter().map(|(_, action)| action).collect();
    WGLChecker::<Sequential>::is_linearizable(History::from_actions(actions))
}

/// A number in one of the forms that the map stores differently.
trait Number: Stored {
    fn of(number: u64) -> Self;
    fn number(&self) -> u64;
}

impl Number for u64 {
    fn of(number: u64) -> Self {
        number
    }
    fn number(&self) -> u64 {
        *self
    }
}

impl Number for String {
    fn of(number: u64) -> Self {
        format!("{number:012}")
    }
    fn number(&self) -> u64 {
        self.parse().unwrap()
    }
}

/// Dawdles when hashed or compared, which widens every window for a race.
#[derive(Clone, PartialEq, Eq)]
struct Slow(u64);

fn dawdle() {
    (0..8).for_each(|_| std::hint::spin_loop());
}

impl Ord for Slow {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        dawdle();
        self.0.cmp(&other.0)
    }
}

impl PartialOrd for Slow {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for Slow {
    fn hash<H: Hasher>(&self, state: &mut H) {
        dawdle();
        self.0.hash(state);
    }
}

impl Number for Slow {
    fn of(number: u64) -> Self {
        Self(number)
    }
    fn number(&self) -> u64 {
        self.0
    }
}

/// What a view holds, by the front and by the tree, which must agree.
fn state_of<K: Number, V: Number>(view: &View<K, V>) -> State {
    let keys: [K; KEYS] = std::array::from_fn(|key| K::of(key as u64));
    let state = keys.each_ref().map(|key| view.get(key).map(V::number));
    let mut scanned = [None; KEYS];
    for (key, value) in view.range(..K::of(BALLAST.start)) {
        scanned[key.number() as usize] = Some(value.number());
    }
    assert_eq!(state, scanned, "a view's lookups differ from its scan");
    assert!(view.get_many(&keys).map(|v| v.map(V::number)).eq(state));
    assert_eq!(view.len(), state.iter().flatten().count() + BALLAST.count());
    state
}

fn entries_of<K: Number, V: Number>(state: State) -> impl Iterator<Item = (K, V)> {
    let live = (0..).zip(state).filter_map(|(k, v)| Some((k, v?)));
    live.chain(BALLAST.map(|key| (key, 0)))
        .map(|(key, value)| (K::of(key), V::of(value)))
}

struct Run<K, V> {
    map: AdaptiveMap<K, V>,
    clock: AtomicI64,
}

impl<K: Number, V: Number> Run<K, V> {
    fn tick(&self) -> i64 {
        self.clock.fetch_add(1, SeqCst)
    }

    /// Makes one call at random. `value` has not been written before.
    fn call(&self, random: &mut impl RngExt, value: u64) -> Op {
        let map = &self.map;
        let (key, other) = (random.random_range(0..KEYS), random.random_range(0..KEYS));
        let (stored_key, stored) = (K::of(key as u64), V::of(value));
        let number = |value: Option<V>| value.as_ref().map(V::number);
        let (mut saw, mut to) = ([None; KEYS], [None; KEYS]);
        match random.random_range(0..100) {
            0..62 => Op::Get {
                key,
                saw: number(map.get(&stored_key)),
            },
            62..70 => Op::Look {
                saw: state_of(&map.view()),
            },
            70..74 => Op::Look {
                saw: state_of(&map.snapshot()),
            },
            74..84 => Op::Set {
                key,
                to: Some(value),
                saw: number(map.insert(stored_key, stored)),
            },
            84..88 => Op::Set {
                key,
                to: None,
                saw: number(map.remove(&stored_key)),
            },
            88..91 => {
                let got = map.get_or_insert_with(stored_key, || stored).number();
                Op::GetOrInsert { key, value, got }
            }
            91..94 => {
                let mut saw = None;
                map.compute(stored_key, |old| {
                    saw = old.map(V::number);
                    Some(stored)
                });
                Op::Set {
                    key,
                    to: Some(value),
                    saw,
                }
            }
            94..97 => {
                map.batch(|batch| {
                    saw = state_of(batch);
                    batch.remove_range(K::of(other as u64)..K::of(other as u64 + 1));
                    batch.insert(stored_key, stored);
                });
                to = saw;
                (to[other], to[key]) = (None, Some(value));
                Op::SetAll { to, saw }
            }
            97..99 => {
                let _ = map.try_batch(|batch| {
                    saw = state_of(batch);
                    batch.clear();
                    batch.insert(stored_key, stored);
                    Err::<(), ()>(())
                });
                Op::Look { saw }
            }
            _ => {
                (to[key], to[other]) = (Some(value), Some(value));
                Op::SetAll {
                    to,
                    saw: state_of(&map.replace_all(entries_of(to))),
                }
            }
        }
    }

    /// The versions that upkeep has published, each with a new segment or with keys in new tiers.
    fn swaps(&self) -> u64 {
        self.map.stats().versions - self.map.revision()
    }

    fn client(&self, seed: u64, start: &Barrier) -> Vec<Timed> {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        start.wait();
        let record = |_| {
            // So that swaps go on even when the thread that is there for them has no core.
            if random.random_ratio(1, 16) {
                self.map.maintain();
            }
            let called = self.tick();
            let op = self.call(&mut random, called as u64);
            timed(called, op, self.tick())
        };
        (0..CALLS_PER_HISTORY).map(record).collect()
    }

    fn history(&self, round: u64) -> Vec<Timed> {
        self.map.replace_all(entries_of(Sequential::init()));
        let (start, done) = (&Barrier::new(CLIENTS as usize), AtomicBool::new(false));
        thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(SeqCst) {
                    self.map.maintain();
                }
            });
            let seeds = round * CLIENTS..(round + 1) * CLIENTS;
            let clients = seeds.map(|seed| scope.spawn(move || self.client(seed, start)));
            let clients: Vec<_> = clients.collect();
            let histories: Vec<_> = clients.into_iter().map(|client| client.join()).collect();
            done.store(true, SeqCst);
            histories.into_iter().flat_map(Result::unwrap).collect()
        })
    }
}

fn run_with<K: Number, V: Number>(front_capacity: usize) -> Run<K, V> {
    let builder = AdaptiveMap::builder()
        .front_capacity(front_capacity)
        .trust_hash(true)
        .half_life(64);
    Run {
        map: builder.build().unwrap(),
        clock: AtomicI64::new(1),
    }
}

fn histories_are_linearizable<K: Number, V: Number>() {
    let whole = run_with::<K, V>(usize::MAX);
    for history in (0..LEAST_HISTORIES).map(|round| whole.history(round)) {
        assert!(is_linearizable(&history), "no order explains {history:?}");
    }
    assert!(whole.map.stats().front_hits > 0);

    let run = run_with::<K, V>(4);
    let mut round = 0;
    while round < LEAST_HISTORIES || run.swaps() < LEAST_SWAPS {
        let history = run.history(round);
        assert!(is_linearizable(&history), "no order explains {history:?}");
        round += 1;
    }
    let stats = run.map.stats();
    assert!(stats.front_hits > LEAST_SWAPS, "{stats:?}");
    assert!(stats.priority_updates > 0, "{stats:?}");
}

#[test]
fn with_entries_that_the_front_copies() {
    within_deadline(histories_are_linearizable::<u64, u64>);
}

#[test]
fn with_values_that_the_front_borrows() {
    within_deadline(histories_are_linearizable::<u64, String>);
}

#[test]
fn with_string_keys() {
    within_deadline(histories_are_linearizable::<String, String>);
}

#[test]
fn with_keys_that_are_slow_to_compare() {
    within_deadline(histories_are_linearizable::<Slow, String>);
}

#[test]
fn the_checker_rejects_a_stale_read_unless_it_overlaps_the_write() {
    let insert = timed(
        0,
        Op::Set {
            key: 0,
            to: Some(1),
            saw: None,
        },
        2,
    );
    let miss_called_at = |time| timed(time, Op::Get { key: 0, saw: None }, 4);
    assert!(is_linearizable(&[insert, miss_called_at(1)]));
    assert!(!is_linearizable(&[insert, miss_called_at(3)]));
}

#[test]
fn the_checker_rejects_a_view_of_half_a_batch() {
    let (before, mut half, after) = ([None; KEYS], [None; KEYS], [Some(1); KEYS]);
    half[0] = Some(1);
    let batch = timed(
        0,
        Op::SetAll {
            to: after,
            saw: before,
        },
        3,
    );
    let explains = |saw| is_linearizable(&[batch, timed(1, Op::Look { saw }, 2)]);
    assert!(explains(before) && explains(after) && !explains(half));
}

#[test]
fn the_checker_rejects_a_real_history_with_one_value_brought_back() {
    within_deadline(|| {
        let run = run_with::<u64, u64>(4);
        let mut history = run.history(0);
        let replaced = history.iter().find_map(|call| match call.op {
            Op::Set {
                key,
                saw: saw @ Some(_),
                ..
            } => Some((key, saw)),
            _ => None,
        });
        let (key, saw) = replaced.unwrap();
        assert!(is_linearizable(&history));
        history.push(timed(run.tick(), Op::Get { key, saw }, run.tick()));
        assert!(!is_linearizable(&history));
    });
}
