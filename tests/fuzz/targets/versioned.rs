//! Runs a table that has batches and snapshots beside its model.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::ops::Deref;

use smallvec::SmallVec;

use super::faults::{self, BadHash, Call, attempt, inspect, require};
use super::input::{Input, KEYS};

pub type Model<K> = BTreeMap<K, u64>;

/// What a read or a write returns. Most have one item, and allocating is slow under the sanitizer.
#[derive(Debug, PartialEq)]
pub enum Answer<K> {
    Nothing,
    Number(u64),
    Values(SmallVec<[Option<u64>; 1]>),
    Entries(SmallVec<[(K, u64); 1]>),
}

impl<K> Answer<K> {
    pub fn value(value: Option<u64>) -> Self {
        Self::Values([value].into())
    }

    pub fn flag(is_set: bool) -> Self {
        Self::Number(is_set.into())
    }

    pub fn entries(entries: impl IntoIterator<Item = (K, u64)>) -> Self {
        Self::Entries(entries.into_iter().collect())
    }
}

/// A key, with its old value and its new one.
pub type Difference<K> = (K, Option<u64>, Option<u64>);

/// The operations of one structure, and what they mean.
pub trait Specification {
    type Key: Ord + Copy + Debug;
    type Write: Debug;
    type Read: Debug;

    fn choose_write(input: &mut Input) -> Self::Write;
    fn choose_read(input: &mut Input) -> Self::Read;
    /// Single inserts, which may also be made as one `extend` or `replace_all`.
    fn choose_inserts(input: &mut Input) -> Vec<Self::Write>;
    /// Reads that a front may answer, of the keys at and beside those that `write` names.
    fn reads_near(write: &Self::Write, span: u64) -> Vec<Self::Read>;
    /// Reads of all that the table has, and between.
    fn reads_of_all(model: &Model<Self::Key>, span: u64) -> Vec<Self::Read>;

    fn write(model: &mut Model<Self::Key>, write: &Self::Write) -> Answer<Self::Key>;
    fn read(model: &Model<Self::Key>, read: &Self::Read) -> Answer<Self::Key>;
}

pub type KeyOf<T> = <<T as Table>::Spec as Specification>::Key;
pub type WriteOf<T> = <<T as Table>::Spec as Specification>::Write;
pub type ReadOf<T> = <<T as Table>::Spec as Specification>::Read;

/// The same operations on the real thing.
pub trait Table: Sized + 'static {
    type Spec: Specification;
    type View;
    type Snapshot: Deref<Target = Self::View>;
    type Batch<'a>: Deref<Target = Self::View>;

    fn build(input: &mut Input) -> Self;
    fn view(&self) -> impl Deref<Target = Self::View>;
    fn snapshot(&self) -> Self::Snapshot;
    fn maintain(&self);
    /// Any call that may change speed, but not answers.
    fn tune(&self, input: &mut Input);

    fn write(&self, write: &WriteOf<Self>) -> Answer<KeyOf<Self>>;
    fn extend(&self, inserts: &[WriteOf<Self>]);
    fn replace_all(&self, inserts: &[WriteOf<Self>]) -> Self::Snapshot;
    fn try_batch(&self, edit: &mut dyn FnMut(&mut Self::Batch<'_>) -> Result<(), ()>);
    fn edit(batch: &mut Self::Batch<'_>, write: &WriteOf<Self>) -> Answer<KeyOf<Self>>;

    /// Borrows what `read` finds, and reads through those borrows at the time that `when` names.
    fn read<'a>(view: &'a Self::View, read: &ReadOf<Self>, when: When)
    -> Borrowed<'a, KeyOf<Self>>;
    /// The entries, in the order of a scan.
    fn contents(view: &Self::View) -> Vec<(KeyOf<Self>, u64)>;
    fn diff(new: &Self::View, old: &Self::View) -> Vec<Difference<KeyOf<Self>>>;
}

/// When a read's borrows are used. Only `Later` allocates, which is slow under the sanitizer.
#[derive(Clone, Copy)]
pub enum When {
    Now,
    Later,
}

impl When {
    pub fn answer<'a, K>(self, make: impl FnOnce() -> Answer<K> + 'a) -> Borrowed<'a, K> {
        match self {
            Self::Now => Borrowed::Ready(make()),
            Self::Later => Borrowed::Held(Box::new(make)),
        }
    }
}

pub enum Borrowed<'a, K> {
    Ready(Answer<K>),
    Held(Box<dyn FnOnce() -> Answer<K> + 'a>),
}

impl<K> Borrowed<'_, K> {
    fn into_answer(self) -> Answer<K> {
        match self {
            Self::Ready(answer) => answer,
            Self::Held(make) => make(),
        }
    }
}

/// Takes from both ends in turn, and returns the items in their order.
pub fn from_both_ends<T>(mut items: impl DoubleEndedIterator<Item = T>) -> Vec<T> {
    let (mut front, mut back) = (Vec::new(), Vec::new());
    while let Some(item) = items.next() {
        front.push(item);
        back.extend(items.next_back());
    }
    front.extend(back.into_iter().rev());
    front
}

pub fn run<T: Table>(mut input: Input) {
    faults::supervise(BadHash::IsHarmless, || {
        let table = T::build(&mut input);
        let outlives_snapshots = input.one_in(2);
        let mut run = Run {
            table: &table,
            model: Model::new(),
            snapshots: Vec::new(),
            input,
            depth: 0,
        };
        // So that even the shortest input has a table of several levels to work on.
        run.insert_many();
        if run.input.one_in(2) {
            run.keep(table.snapshot(), run.model.clone());
        }
        while !run.input.is_spent() {
            run.step();
        }
        let span = run.input.span;
        audit::<T>(&table.view(), &run.model, span);
        let mut snapshots = run.snapshots;
        if outlives_snapshots {
            snapshots.clear();
        }
        attempt(|| drop(table)).expect("a destructor's panic got out");
        for (snapshot, model) in snapshots {
            audit::<T>(&snapshot, &model, span);
            attempt(|| drop(snapshot)).expect("a destructor's panic got out");
        }
    });
}

fn check<T: Table>(view: &T::View, model: &Model<KeyOf<T>>, read: &ReadOf<T>) {
    if let Ok(answer) = attempt(|| T::read(view, read, When::Now).into_answer()) {
        let expected = T::Spec::read(model, read);
        require!(answer == expected, "{read:?}: {answer:?}, not {expected:?}");
    }
}

fn is_same<K: Eq + Copy>(contents: &[(K, u64)], model: &Model<K>) -> bool {
    (model.iter().map(|(key, value)| (*key, *value))).eq(contents.iter().copied())
}

fn audit<T: Table>(view: &T::View, model: &Model<KeyOf<T>>, span: u64) {
    if let Ok(contents) = attempt(|| T::contents(view)) {
        require!(is_same(&contents, model), "{contents:?}, not {model:?}");
    }
    for read in T::Spec::reads_of_all(model, span) {
        check::<T>(view, model, &read);
    }
}

fn check_diff<T: Table>(new: (&T::View, &Model<KeyOf<T>>), old: (&T::View, &Model<KeyOf<T>>)) {
    let Ok(differences) = attempt(|| T::diff(new.0, old.0)) else {
        return;
    };
    let mut copy = old.1.clone();
    for (key, before, after) in differences {
        let found = match after {
            Some(value) => copy.insert(key, value),
            None => copy.remove(&key),
        };
        require!(found == before && before != after, "diff at {key:?}");
    }
    require!(copy == *new.1, "diff leads to {copy:?}, not {:?}", new.1);
}

/// Brings `model` up to date with some writes that are made as one, whether or not they panicked.
fn follow<T: Table>(
    model: &mut Model<KeyOf<T>>,
    writes: &[WriteOf<T>],
    outcome: Result<(), Call>,
    view: &T::View,
) {
    // A call that panics changes nothing, unless the panic came from the destructor of an argument, or
    // of what the finished write returned.
    let is_made = outcome.err().is_none_or(|call| {
        call == Call::Drop
            && !faults::is_misled()
            && !is_same(&inspect(|| T::contents(view)), model)
    });
    for write in writes.iter().filter(|_| is_made) {
        T::Spec::write(model, write);
    }
}

/// Checks what one write returned, and reads its keys back.
fn check_write<T: Table>(
    model: &mut Model<KeyOf<T>>,
    write: &WriteOf<T>,
    outcome: Result<Answer<KeyOf<T>>, Call>,
    (view, span): (&T::View, u64),
) {
    match outcome {
        Ok(answer) => {
            let expected = T::Spec::write(model, write);
            require!(
                answer == expected,
                "{write:?}: {answer:?}, not {expected:?}"
            );
        }
        Err(call) => {
            let writes = std::slice::from_ref(write);
            follow::<T>(model, writes, Err(call), view);
        }
    }
    for read in T::Spec::reads_near(write, span) {
        check::<T>(view, model, &read);
    }
}

struct Run<'a, T: Table> {
    table: &'a T,
    model: Model<KeyOf<T>>,
    snapshots: Vec<(T::Snapshot, Model<KeyOf<T>>)>,
    input: Input<'a>,
    /// How many borrows are being held across steps.
    depth: u32,
}

impl<T: Table> Run<'_, T> {
    fn step(&mut self) {
        let (table, span) = (self.table, self.input.span);
        match self.input.below(32) {
            0..8 => {
                let write = T::Spec::choose_write(&mut self.input);
                let outcome = attempt(|| table.write(&write));
                let view = (&*table.view(), span);
                check_write::<T>(&mut self.model, &write, outcome, view);
            }
            8 | 9 => self.insert_many(),
            10..13 => self.batch(),
            13..18 => {
                // Repeats are what a table learns from.
                let read = T::Spec::choose_read(&mut self.input);
                let (view, repeats) = (table.view(), self.input.pick(&[0, 0, 3, KEYS / 8]));
                _ = attempt(|| (0..repeats).for_each(|_| drop(T::read(&view, &read, When::Now))));
                check::<T>(&view, &self.model, &read);
            }
            18..21 => self.reshape(|_| table.maintain()),
            21..24 => self.reshape(|input| table.tune(input)),
            24 => self.keep(table.snapshot(), self.model.clone()),
            25 | 26 => self.use_snapshot(),
            27 if self.depth < 2 => self.borrow_across_steps(),
            27 | 28 => audit::<T>(&table.view(), &self.model, span),
            _ => faults::plan(&mut self.input),
        }
    }

    /// Learning moves entries between nodes, and `diff` must still find those that were written.
    fn reshape(&mut self, upkeep: impl FnOnce(&mut Input)) {
        _ = attempt(|| upkeep(&mut self.input));
        if let Some((snapshot, model)) = self.snapshots.last() {
            check_diff::<T>((&self.table.view(), &self.model), (snapshot, model));
        }
    }

    fn insert_many(&mut self) {
        let (table, inserts) = (self.table, T::Spec::choose_inserts(&mut self.input));
        match self.input.below(4) {
            0 | 1 => {
                let outcome = attempt(|| table.extend(&inserts));
                let view = table.view();
                follow::<T>(&mut self.model, &inserts, outcome, &view);
            }
            2 => {
                for insert in &inserts {
                    let outcome = attempt(|| drop(table.write(insert)));
                    let (inserts, view) = (std::slice::from_ref(insert), table.view());
                    follow::<T>(&mut self.model, inserts, outcome, &view);
                }
            }
            _ => {
                if let Ok(old) = attempt(|| table.replace_all(&inserts)) {
                    let old_model = std::mem::take(&mut self.model);
                    follow::<T>(&mut self.model, &inserts, Ok(()), &old);
                    self.keep(old, old_model);
                }
            }
        }
    }

    /// Each edit's panic is caught inside the batch, which goes on.
    fn batch(&mut self) {
        let (table, input, before) = (self.table, &mut self.input, &self.model);
        let (mut draft, mut is_committed) = (before.clone(), false);
        let outcome = attempt(|| {
            table.try_batch(&mut |batch| {
                for _ in 0..input.below(12) {
                    let write = T::Spec::choose_write(input);
                    let outcome = attempt(|| T::edit(batch, &write));
                    let view = (&**batch, input.span);
                    check_write::<T>(&mut draft, &write, outcome, view);
                    match input.below(16) {
                        12 => check::<T>(batch, &draft, &T::Spec::choose_read(input)),
                        13 => check::<T>(&table.view(), before, &T::Spec::choose_read(input)),
                        14 => check_diff::<T>((batch, &draft), (&table.view(), before)),
                        15 => faults::plan(input),
                        _ => {}
                    }
                }
                faults::enter(Call::Closure);
                is_committed = !input.one_in(8);
                is_committed.then_some(()).ok_or(())
            })
        });
        if is_committed && outcome.is_ok() {
            self.model = draft;
        }
    }

    fn keep(&mut self, snapshot: T::Snapshot, model: Model<KeyOf<T>>) {
        self.snapshots.push((snapshot, model));
        if self.snapshots.len() > 3 {
            self.take_snapshot();
        }
    }

    fn take_snapshot(&mut self) -> Option<(T::Snapshot, Model<KeyOf<T>>)> {
        let index = self.input.below(self.snapshots.len().max(1) as u64) as usize;
        (index < self.snapshots.len()).then(|| self.snapshots.swap_remove(index))
    }

    fn use_snapshot(&mut self) {
        let Some((snapshot, model)) = self.take_snapshot() else {
            return;
        };
        let (old, view) = ((&*snapshot, &model), self.table.view());
        match self.input.below(6) {
            0 => audit::<T>(&snapshot, &model, self.input.span),
            1 => check::<T>(&snapshot, &model, &T::Spec::choose_read(&mut self.input)),
            2 => check_diff::<T>((&view, &self.model), old),
            3 => check_diff::<T>(old, (&view, &self.model)),
            _ => return attempt(|| drop(snapshot)).expect("a destructor's panic got out"),
        }
        self.snapshots.push((snapshot, model));
    }

    /// What a reader on another thread would do: holds an answer while the table changes.
    fn borrow_across_steps(&mut self) {
        let (table, model) = (self.table, self.model.clone());
        let (guard, snapshot);
        let view: &T::View = if self.input.one_in(2) {
            guard = table.view();
            &guard
        } else {
            snapshot = table.snapshot();
            &snapshot
        };
        let read = T::Spec::choose_read(&mut self.input);
        let borrowed = attempt(|| T::read(view, &read, When::Later));
        self.depth += 1;
        for _ in 0..self.input.below(8) {
            self.step();
        }
        self.depth -= 1;
        if let Ok(answer) = borrowed.and_then(|held| attempt(|| held.into_answer())) {
            let expected = T::Spec::read(&model, &read);
            require!(answer == expected, "{read:?}: {answer:?}, not {expected:?}");
        }
        check::<T>(view, &model, &read);
    }
}
