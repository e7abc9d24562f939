//! No panic in user code leaves the front pointing at an entry that has gone.
//!
//! This is a binary of its own, because its allocator poisons freed memory.

mod allocator;
mod hooks;
mod subject;

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;

use hooks::{Fault, Heap, Hook, Payload, Small, live, panics};
use subject::{Build, Edit, Model, Write, warm_map};

/// A read in another test would put off the freeing that these tests are about.
fn alone() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A write, and where its panic is caught.
#[derive(Clone, Copy, Debug)]
enum Case {
    Outside(Write),
    /// In a batch that makes no other edit, and commits.
    Inside(Edit),
    /// The same, once the batch has overwritten the first key and so owns some nodes.
    InsideAfterOverwrite(Edit),
}

impl Case {
    fn inside(edit: Edit) -> [Self; 2] {
        [Self::Inside(edit), Self::InsideAfterOverwrite(edit)]
    }
}

/// One case, with one fault, on a new map of the first `len` even numbers.
#[derive(Clone, Copy, Debug)]
struct Trial {
    len: u64,
    case: Case,
    fault: Fault,
}

/// Names the trial in which an assertion failed.
struct NameOnFailure(Trial);

impl Drop for NameOnFailure {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("in {:?}", self.0);
        }
    }
}

fn after(write: Write, before: &Model) -> Model {
    let mut model = before.clone();
    write.apply_to(&mut model);
    model
}

/// Whether `seen` is what `edit` leaves if it stops at a point where it may.
fn is_a_stage_of(edit: Edit, before: &Model, seen: &Model) -> bool {
    let leaves = |edit| *seen == after(Write::Edit(edit), before);
    match edit {
        Edit::Extend(from, to) => (from..=to).any(|stop| leaves(Edit::Extend(from, stop))),
        _ => seen == before || leaves(edit),
    }
}

impl Trial {
    /// Returns the hook that panicked, if the case got as far as the fault.
    fn run(self, build: Build) -> Option<Hook> {
        let _name = NameOnFailure(self);
        let (end, live_before) = (2 * self.len + 1, live());
        let mut model: Model = (0..self.len).map(|half| (2 * half, 2 * half)).collect();
        let map = build(&model);
        let (mut fired, mut failed) = (None, false);
        match self.case {
            Case::Outside(write) => {
                fired = self.fault.during(|| {
                    failed = panics(|| map.write(write));
                    panics(|| map.upkeep());
                });
                // A destructor may be that of a value which a finished write handed back.
                let may_have_finished = fired.is_some_and(Hook::is_destructor);
                if !failed || (may_have_finished && map.contents(end) != model) {
                    write.apply_to(&mut model);
                }
            }
            Case::Inside(edit) | Case::InsideAfterOverwrite(edit) => map.in_batch(&mut |batch| {
                if let Case::InsideAfterOverwrite(_) = self.case {
                    batch.edit(Edit::Insert(0));
                    Write::Edit(Edit::Insert(0)).apply_to(&mut model);
                }
                fired = self.fault.during(|| failed = panics(|| batch.edit(edit)));
                if failed {
                    let seen = batch.contents(end);
                    assert!(is_a_stage_of(edit, &model, &seen), "{} left", seen.len());
                    model = seen;
                } else {
                    Write::Edit(edit).apply_to(&mut model);
                }
            }),
        }
        assert!(map.contents(end) == model, "after the panic, in {fired:?}");

        // Frees what the write took out, and then more, under whatever front is left.
        let thinning = Write::Edit(Edit::RetainOutside(end / 4, end / 2));
        map.write(thinning);
        thinning.apply_to(&mut model);
        map.upkeep();
        assert!(map.contents(end) == model, "after upkeep, in {fired:?}");

        drop(map);
        assert_eq!(live(), live_before, "a leak or a second drop, in {fired:?}");
        fired
    }
}

/// Runs `case` with a panic at each call that `next` picks, and returns the hooks that panicked.
fn sweep(build: Build, len: u64, case: Case, next: fn(usize) -> usize) -> Vec<Hook> {
    let run = |skip, payload| {
        let only = None;
        let fault = Fault {
            only,
            skip,
            payload,
        };
        Trial { len, case, fault }.run(build)
    };
    let (mut skip, mut fired) = (0, Vec::new());
    while let Some(hook) = run(skip, Payload::Harmless) {
        // The map catches the panics of destructors and of upkeep, and so drops their payloads.
        if hook.is_destructor() || matches!(case, Case::Outside(Write::Warm(_))) {
            run(skip, Payload::PanicsOnDrop);
        }
        fired.push(hook);
        skip = next(skip);
    }
    fired
}

fn panic_at_every_call(build: Build, expected: &[Hook]) {
    /// The work grows with the square of this. The tests below have larger maps.
    const LEN: u64 = 16;
    let edits = [
        Edit::Insert(15),
        Edit::Insert(14),
        Edit::Remove(10),
        Edit::RemoveBorrowed(24),
        Edit::RemoveRange(5, 20),
        Edit::RetainOutside(3, 26),
        Edit::Extend(20, 22),
        Edit::Clear,
    ];
    let others = [
        Write::Compute(14),
        Write::ComputeNone(14),
        Write::GetOrInsert(15),
        Write::ReplaceAll(10, 16),
        Write::Abandon(5, 20),
        Write::Warm(14),
    ];
    let outside = edits.map(Write::Edit).into_iter().chain(others);
    let cases = (outside.map(Case::Outside)).chain(edits.into_iter().flat_map(Case::inside));
    let _alone = alone();
    let fired: Vec<_> = (cases.flat_map(|case| sweep(build, LEN, case, |skip| skip + 1))).collect();
    for hook in expected {
        assert!(fired.contains(hook), "no panic in {hook:?}");
    }
}

const OF_VALUES: &[Hook] = &[Hook::Clone, Hook::Drop];
const OF_KEYS: &[Hook] = &[Hook::Ord, Hook::Hash, Hook::Borrow, Hook::Clone];
const OF_SUMMARIES: &[Hook] = &[Hook::Empty, Hook::Of, Hook::Combine, Hook::DropSummary];

#[test]
fn integer_keys() {
    panic_at_every_call(warm_map::<u64, Heap, 0>, OF_VALUES);
    panic_at_every_call(warm_map::<u64, Heap, 1>, OF_SUMMARIES);
}

#[test]
fn string_keys_with_integer_values() {
    panic_at_every_call(warm_map::<String, u64, 0>, &[]);
}

#[test]
fn a_users_keys_on_the_heap() {
    panic_at_every_call(warm_map::<Heap, Heap, 0>, OF_KEYS);
    panic_at_every_call(warm_map::<Heap, Heap, 1>, OF_SUMMARIES);
}

#[test]
fn a_users_small_keys() {
    panic_at_every_call(warm_map::<Small, Heap, 0>, OF_KEYS);
    panic_at_every_call(warm_map::<Small, Heap, 1>, OF_SUMMARIES);
}

/// These outgrow what a commit changes in place, and make too many calls to try each.
#[test]
fn writes_of_thousands_of_keys() {
    let _alone = alone();
    let edits = [Edit::RemoveRange(99, 9000), Edit::RetainOutside(99, 9000)];
    let outside = edits.into_iter().chain([Edit::Extend(0, 3000)]);
    let outside = outside.map(|edit| Case::Outside(Write::Edit(edit)));
    for case in outside.chain(edits.map(Case::Inside)) {
        let fired = sweep(warm_map::<Small, Heap, 0>, 5000, case, |skip| 5 * skip + 1);
        assert!(!fired.is_empty(), "no panic in {case:?}");
    }
}

fn with_500_keys(edit: Edit, only: Hook, skip: usize, payload: Payload) -> [Trial; 2] {
    let only = Some(only);
    let fault = Fault {
        only,
        skip,
        payload,
    };
    Case::inside(edit).map(|case| Trial {
        len: 500,
        case,
        fault,
    })
}

#[test]
fn a_zero_sized_summary_panics_during_a_deep_insert() {
    let _alone = alone();
    for key in (101..1000).step_by(50) {
        for trial in with_500_keys(Edit::Insert(key), Hook::Empty, 1, Payload::Harmless) {
            trial.run(warm_map::<u64, Heap, 0>);
        }
    }
}

#[test]
fn a_summarys_destructor_panics_twice_over_in_remove_range() {
    let _alone = alone();
    let (edit, payload) = (Edit::RemoveRange(200, 700), Payload::PanicsOnDrop);
    let fires = |skip: &usize| {
        let trials = with_500_keys(edit, Hook::DropSummary, *skip, payload);
        let fired = trials.map(|trial| trial.run(warm_map::<u64, Heap, 1>));
        fired != [None; 2]
    };
    assert!((0..).step_by(13).take_while(fires).count() > 0);
}
