//! `Cache` against a `BTreeMap` that is told of evictions.

use std::collections::BTreeMap;
use std::ops::RangeBounds;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use hotroot::{Cache, Maintenance, Op, Refresh, RemovalCause};

use super::faults::{self, BadHash, Call, attempt, enter, inspect, require};
use super::input::{Bounds, Input};
use super::types::{Heap, Numbered, numbers};

#[inline]
pub fn run(bytes: &[u8]) {
    // Each type takes seconds to compile, so `cargo test` has only some.
    let types: &[fn(Input)] = &[
        run_with::<Heap, Heap>,
        #[cfg(fuzzing)]
        run_with::<u64, u32>,
        #[cfg(fuzzing)]
        run_with::<String, Heap>,
        #[cfg(fuzzing)]
        run_with::<super::types::Small, Heap>,
    ];
    let mut input = Input::new(bytes);
    input.pick(types)(input);
}

fn run_with<K: Numbered, V: Numbered>(mut input: Input) {
    faults::supervise(BadHash::Misleads, || {
        let mut run = Run::<K, V>::new(&mut input);
        while !input.is_spent() {
            run.step(&mut input);
        }
        run.audit(input.span);
        attempt(|| drop(run.cache)).expect("a destructor's panic got out");
    });
}

/// In seconds. An idle entry may stay a sixteenth longer, which is still short of the next second.
const TIME_TO_IDLE: f64 = 7.5;
const TIME_TO_LIVE: u64 = 20;

/// Which of the builder's options a run has.
#[derive(Clone, Copy)]
struct Options {
    weigher: bool,
    time_to_live: bool,
    time_to_idle: bool,
    expire_after: bool,
    listener: bool,
    refresh: bool,
}

fn weight(value: u64) -> u64 {
    [1, 1, 0, 2, 1, 5, 1, 3, 40, 1, 1 << 40][value as usize % 11]
}

fn life(value: u64) -> Option<u64> {
    (!value.is_multiple_of(3)).then_some(value % 17)
}

#[derive(Clone, Copy, Debug)]
struct Entry {
    value: u64,
    written: u64,
    used: u64,
}

impl Options {
    fn weigh(self, entry: &Entry) -> u64 {
        if self.weigher { weight(entry.value) } else { 1 }
    }

    fn is_live(self, entry: &Entry, now: u64) -> bool {
        let age = now - entry.written;
        !(self.time_to_live && age >= TIME_TO_LIVE
            || self.time_to_idle && (now - entry.used) as f64 >= TIME_TO_IDLE
            || self.expire_after && life(entry.value).is_some_and(|life| age >= life))
    }
}

#[derive(Clone, Copy, Debug)]
enum Write {
    Insert(u64, u64),
    Load(u64, u64),
    Compute(u64, Option<u64>),
    /// An update that decides to write nothing.
    Keep(u64),
    Remove(u64),
    /// With what its closure answers.
    RemoveIf(u64, bool),
    Invalidate(u64),
    InvalidateRange(Bounds),
    /// Of the keys that are multiples of this.
    InvalidateIf(u64),
    InvalidateAll,
}

impl Write {
    fn choose(input: &mut Input) -> Self {
        match input.below(32) {
            0..10 => Self::Insert(input.key(), input.new_value()),
            10..16 => Self::Load(input.key(), input.new_value()),
            16 => Self::Keep(input.key()),
            17..20 => Self::Compute(input.key(), input.one_in(2).then(|| input.new_value())),
            20 => Self::RemoveIf(input.key(), input.one_in(2)),
            21 | 22 => Self::Remove(input.key()),
            23..25 => Self::Invalidate(input.key()),
            25..29 => Self::InvalidateRange(input.bounds()),
            29 | 30 => Self::InvalidateIf(1 + input.below(8)),
            _ => Self::InvalidateAll,
        }
    }

    fn removes(self, key: u64) -> bool {
        match self {
            Self::Insert(..) | Self::Load(..) | Self::Compute(_, Some(_)) | Self::Keep(_) => false,
            Self::RemoveIf(at, matches) => matches && key == at,
            Self::Compute(at, None) | Self::Remove(at) | Self::Invalidate(at) => key == at,
            Self::InvalidateRange(bounds) => bounds.contains(&key),
            Self::InvalidateIf(divisor) => key.is_multiple_of(divisor),
            Self::InvalidateAll => true,
        }
    }
}

struct Run<K, V> {
    cache: Cache<K, V>,
    options: Options,
    seconds: Arc<AtomicU64>,
    removals: mpsc::Receiver<(u64, u64, RemovalCause)>,
    refreshes: mpsc::Receiver<Refresh<K, V>>,
    /// Each refresh that has begun, and whether its key has been written since.
    pending: Vec<(Refresh<K, V>, bool)>,
    /// With expired entries, which the cache may still count.
    model: BTreeMap<u64, Entry>,
    /// The key of each value that the listener has yet to hear of.
    unreported: BTreeMap<u64, u64>,
}

impl<K: Numbered, V: Numbered> Run<K, V> {
    fn new(input: &mut Input) -> Self {
        let options = Options {
            weigher: input.one_in(2),
            time_to_live: input.one_in(4),
            time_to_idle: input.one_in(4),
            expire_after: input.one_in(4),
            listener: !input.one_in(4),
            refresh: input.one_in(4),
        };
        let (seconds, start) = (Arc::new(AtomicU64::new(0)), Instant::now());
        let ((on_removal, removals), (on_refresh, refreshes)) = (mpsc::channel(), mpsc::channel());
        let elapsed = seconds.clone();
        let mut builder = Cache::<K, V>::builder()
            .maintenance(Maintenance::Manual)
            .seed(input.below(256))
            .max_capacity(Self::choose_capacity(input))
            .clock(move || start + Duration::from_secs(elapsed.load(Relaxed)));
        if options.weigher {
            builder = builder.weigher(|_, value| {
                enter(Call::Closure).map_or(weight(value.number()), |lie| u64::MAX >> (lie % 64))
            });
        }
        if options.time_to_live {
            builder = builder.time_to_live(Duration::from_secs(TIME_TO_LIVE));
        }
        if options.time_to_idle {
            builder = builder.time_to_idle(Duration::from_secs_f64(TIME_TO_IDLE));
        }
        if options.expire_after {
            builder = builder.expire_after(|_, value| {
                life(enter(Call::Closure).unwrap_or(value.number())).map(Duration::from_secs)
            });
        }
        if options.listener {
            builder = builder.eviction_listener(move |key, value, cause| {
                _ = on_removal.send((key.number(), value.number(), cause));
                enter(Call::Closure);
            });
        }
        if options.refresh {
            let start = move |refresh| {
                enter(Call::Closure);
                _ = on_refresh.send(refresh);
            };
            builder = (builder.refresh_after(Duration::from_secs(2))).refresh_with(start);
        }
        Self {
            cache: builder.build().unwrap(),
            options,
            seconds,
            removals,
            refreshes,
            pending: Vec::new(),
            model: BTreeMap::new(),
            unreported: BTreeMap::new(),
        }
    }

    fn choose_capacity(input: &mut Input) -> u64 {
        input.pick(&[u64::MAX, 300, 60, 60, 10, 10, 1, 0])
    }

    fn now(&self) -> u64 {
        self.seconds.load(Relaxed)
    }

    fn live_entries(&self) -> impl Iterator<Item = (u64, u64)> {
        let is_live = |(_, entry): &(&u64, &Entry)| self.options.is_live(entry, self.now());
        (self.model.iter().filter(is_live)).map(|(key, entry)| (*key, entry.value))
    }

    fn live(&self, key: u64) -> Option<u64> {
        let entry = self.model.get(&key)?;
        (self.options.is_live(entry, self.now())).then_some(entry.value)
    }

    fn step(&mut self, input: &mut Input) {
        match input.below(32) {
            0..10 => self.write(Write::choose(input)),
            10..13 => {
                for key in input.keys() {
                    self.write(Write::Load(key, input.new_value()));
                }
            }
            13..18 => {
                let key = input.key();
                (0..input.pick(&[1, 1, 3, 20])).for_each(|_| self.get(key));
            }
            18..21 => _ = self.seconds.fetch_add(input.pick(&[1, 1, 3, 9]), Relaxed),
            21 | 22 => self.maintain(),
            23 | 24 => self.tune(input),
            25 | 26 => self.end_refresh(input),
            27 => self.iterate_across_a_write(input),
            28 => self.audit(input.span),
            _ => faults::plan(input),
        }
    }

    /// Runs a call, lets `update` make the model follow it, and then follows the evictions.
    fn call<R>(
        &mut self,
        call: impl FnOnce(&Cache<K, V>) -> R,
        update: impl FnOnce(&mut Self, Result<R, Call>),
    ) {
        let panics = faults::panics();
        let outcome = attempt(|| call(&self.cache));
        if faults::is_misled() {
            return;
        }
        update(self, outcome);
        self.collect_refreshes();
        for (key, value, cause) in self.removals.try_iter() {
            let owner = self.unreported.remove(&value);
            assert_eq!(owner, Some(key), "{value} was reported twice");
            if (self.model.get(&key)).is_some_and(|entry| entry.value == value) {
                let entry = self.model.remove(&key).unwrap();
                let is_right = match cause {
                    RemovalCause::Size if self.options.weigh(&entry) == 0 => {
                        self.cache.capacity() == 0
                    }
                    RemovalCause::Size => self.cache.capacity() < u64::MAX,
                    RemovalCause::Expired => !self.options.is_live(&entry, self.now()),
                    // The model has made those removals itself, unless the call panicked.
                    _ => faults::panics() > panics,
                };
                assert!(is_right, "{entry:?} left as {cause:?}");
            }
        }
        // A panic in `Clone` keeps an entry from the listener.
        let may_have_missed = faults::panics() > panics
            || (!self.options.listener && self.cache.capacity() < u64::MAX);
        if may_have_missed && self.cache.len() < self.model.len() {
            self.forget_the_evicted();
        }
        assert!(self.cache.weighted_size() <= self.cache.capacity());
        assert!(self.cache.len() <= self.model.len());
    }

    fn forget_the_evicted(&mut self) {
        let has = |key| inspect(|| self.cache.contains_key::<K>(&K::new(key)));
        let gone: Vec<_> = self.live_entries().filter(|(key, _)| !has(*key)).collect();
        for (key, _) in gone {
            self.model.remove(&key);
        }
    }

    /// What the cache has for `key`, found without counting as a read.
    fn peek(&self, key: u64) -> Option<u64> {
        let mut entries = self
            .cache
            .iter()
            .map(|(key, value)| numbers((&key, &value)));
        let found = inspect(move || entries.find(|entry| entry.0 == key));
        found.map(|(_, value)| value)
    }

    fn store(&mut self, key: u64, value: u64) {
        let (written, used) = (self.now(), self.now());
        let entry = Entry {
            value,
            written,
            used,
        };
        self.model.insert(key, entry);
        self.overtake_refreshes(|other| other == key);
    }

    fn overtake_refreshes(&mut self, is_written: impl Fn(u64) -> bool) {
        for (refresh, is_overtaken) in &mut self.pending {
            *is_overtaken |= is_written(refresh.key().number());
        }
    }

    /// Follows a read of `key`. One that panicked may or may not have counted, so it is made again.
    fn touch(&mut self, key: u64, has_panicked: bool) {
        if has_panicked {
            inspect(|| drop(self.cache.get::<K>(&K::new(key))));
        }
        if self.live(key).is_some() {
            let now = self.now();
            self.model.entry(key).and_modify(|entry| entry.used = now);
        }
    }

    fn get(&mut self, key: u64) {
        let found = attempt(|| (self.cache.get(K::new(key).query())).map(|value| value.number()));
        require!(found.is_err() || found == Ok(self.live(key)), "get({key})");
        self.touch(key, found.is_err() && !faults::is_misled());
        self.collect_refreshes();
    }

    fn collect_refreshes(&mut self) {
        (self.pending).extend(self.refreshes.try_iter().map(|refresh| (refresh, false)));
    }

    fn write(&mut self, write: Write) {
        self.call(
            |cache| Self::make(cache, write),
            |run, outcome| run.follow(write, outcome),
        );
    }

    /// Returns the value that the write saw, or for `invalidate_if` a count.
    fn make(cache: &Cache<K, V>, write: Write) -> Option<u64> {
        let mut seen = None;
        match write {
            Write::Insert(key, value) => cache.insert(K::new(key), V::new(value)),
            Write::Load(key, value) => {
                let load = || V::new(enter(Call::Closure).unwrap_or(value));
                let found = match value % 2 {
                    0 => cache.get_with::<K>(&K::new(key), load),
                    _ => cache.get_or_insert_with(K::new(key), load),
                };
                seen = Some(found.number());
            }
            Write::Compute(key, new) => {
                cache.compute(K::new(key), |old| {
                    seen = old.map(V::number);
                    enter(Call::Closure).or(new).map(V::new)
                });
            }
            Write::Keep(key) => {
                let keep = |_: Option<&V>| enter(Call::Closure).map_or(Op::Keep, |_| Op::Remove);
                seen = cache.update(K::new(key), keep).map(|kept| kept.number());
            }
            Write::RemoveIf(key, matches) => {
                let matches = |_: &V| enter(Call::Closure).map_or(matches, |lie| lie % 2 == 0);
                seen = (cache.remove_if(K::new(key).query(), matches)).map(|old| old.number());
            }
            Write::Remove(key) => seen = cache.remove(K::new(key).query()).map(|old| old.number()),
            Write::Invalidate(key) => cache.invalidate::<K>(&K::new(key)),
            Write::InvalidateRange(bounds) => cache.invalidate_range::<K, _>(K::bounds(bounds)),
            Write::InvalidateIf(_) => {
                let matches =
                    |key: &K, _: &V| write.removes(enter(Call::Closure).unwrap_or(key.number()));
                seen = Some(cache.invalidate_if(matches) as u64);
            }
            Write::InvalidateAll => cache.invalidate_all(),
        }
        seen
    }

    fn follow(&mut self, write: Write, outcome: Result<Option<u64>, Call>) {
        let removed = || self.live_entries().filter(|(key, _)| write.removes(*key));
        let expected = match write {
            Write::Load(key, value) => self.live(key).or(Some(value)),
            Write::Compute(key, _)
            | Write::Keep(key)
            | Write::Remove(key)
            | Write::RemoveIf(key, true) => self.live(key),
            Write::InvalidateIf(_) => Some(removed().count() as u64),
            _ => None,
        };
        assert!(outcome.is_err() || outcome == Ok(expected), "{write:?}");
        match write {
            Write::Load(key, _) if self.live(key).is_some() => self.touch(key, outcome.is_err()),
            Write::Insert(key, value)
            | Write::Load(key, value)
            | Write::Compute(key, Some(value)) => {
                self.unreported.insert(value, key);
                if outcome.is_ok() || self.peek(key) == Some(value) {
                    self.store(key, value);
                } else {
                    self.allow_for(key, value);
                }
            }
            _ if outcome.is_err() => {
                let has = |key| inspect(|| self.cache.contains_key::<K>(&K::new(key)));
                let left = removed().filter(|(key, _)| has(*key)).count();
                assert!(left == 0 || left == removed().count(), "half of {write:?}");
                // There is no telling which of them it has overtaken.
                self.pending.clear();
            }
            // It writes nothing unless there is a live entry.
            Write::RemoveIf(key, _) if self.live(key).is_none() => {}
            // It does not see expired entries, and any refreshed value might have matched.
            Write::InvalidateIf(_) => {
                for (key, _) in removed().collect::<Vec<_>>() {
                    self.model.remove(&key);
                }
                self.overtake_refreshes(|_| true);
            }
            _ => {
                self.model.retain(|key, _| !write.removes(*key));
                self.overtake_refreshes(|key| write.removes(key));
            }
        }
    }

    /// `value` is not to be seen, but may have been stored and have expired at once.
    fn allow_for(&mut self, key: u64, value: u64) {
        if self.options.expire_after && life(value) == Some(0) && self.peek(key).is_none() {
            self.store(key, value);
        }
    }

    fn end_refresh(&mut self, input: &mut Input) {
        if self.pending.is_empty() {
            return;
        }
        let index = input.below(self.pending.len().min(256) as u64) as usize;
        let (refresh, is_overtaken) = self.pending.swap_remove(index);
        let (key, value, how) = (refresh.key().number(), input.new_value(), input.below(4));
        let end = |_: &Cache<K, V>| match how {
            0 => drop(refresh),
            1 => refresh.invalidate(),
            _ => refresh.complete(V::new(value)),
        };
        self.call(end, |run, outcome| {
            if is_overtaken && outcome.is_ok() {
                return assert_eq!(run.peek(key), run.live(key), "a late refresh of {key}");
            }
            run.unreported.insert(value, key);
            let (seen, old) = (run.peek(key), run.live(key));
            if seen == Some(value) || (how > 1 && outcome.is_ok() && old.is_some()) {
                run.store(key, value);
            } else if how == 1 && outcome.is_ok() && old.is_some() {
                run.model.remove(&key);
            } else {
                run.allow_for(key, value);
            }
        });
    }

    fn maintain(&mut self) {
        let panics = faults::panics();
        self.call(Cache::maintain, |_, _| {});
        if faults::is_misled() || faults::panics() > panics {
            return;
        }
        let (options, now) = (self.options, self.now());
        self.model.retain(|_, entry| options.is_live(entry, now));
        let weight = self.model.values().map(|entry| options.weigh(entry)).sum();
        assert_eq!(
            (self.cache.len(), self.cache.weighted_size()),
            (self.model.len(), weight)
        );
    }

    fn tune(&mut self, input: &mut Input) {
        let tune = |cache: &Cache<K, V>| match input.below(4) {
            0 => cache.set_capacity(Self::choose_capacity(input)),
            1 => cache.retune(input.retuned(cache.tuning())).unwrap(),
            2 => {
                let (keys, weight) = (input.keys().into_iter(), input.weight());
                cache.warm(keys.map(|key| (K::new(key), weight / (1 + key % 8))));
            }
            _ => require!(cache.hot_keys(4).len() <= 4, "too many hot keys"),
        };
        self.call(tune, |_, _| {});
    }

    /// What a reader on another thread would do. Whatever it sees was there before or after.
    fn iterate_across_a_write(&mut self, input: &mut Input) {
        let (cache, mut allowed) = (self.cache.clone(), Vec::from_iter(self.live_entries()));
        let iter = attempt(|| cache.iter().map(|(key, value)| numbers((&key, &value))));
        let Ok(mut iter) = iter else {
            return;
        };
        let early = attempt(|| Vec::from_iter(iter.by_ref().take(input.key() as usize)));
        self.write(Write::choose(input));
        self.maintain();
        allowed.extend(self.live_entries());
        allowed.sort_unstable();
        if let (Ok(early), Ok(late)) = (early, attempt(|| Vec::from_iter(iter))) {
            let seen = [early, late].concat();
            let is_allowed = |entry| allowed.binary_search(entry).is_ok();
            require!(seen.is_sorted_by(|a, b| a.0 < b.0), "{seen:?}");
            require!(seen.iter().all(is_allowed), "{seen:?}");
        }
    }

    fn audit(&mut self, span: u64) {
        let entries = || (self.cache.iter()).map(|(key, value)| numbers((&key, &value)));
        if let Ok(seen) = attempt(|| Vec::from_iter(entries())) {
            let expected = Vec::from_iter(self.live_entries());
            require!(seen == expected, "{seen:?}, not {expected:?}");
        }
        (0..span).for_each(|key| self.get(key));
    }
}
