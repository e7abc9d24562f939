//! Keys that break the rules of `Ord` or `Hash` get wrong answers at worst. The front points into
//! the tree, so a slip here would be a use after free, which `.ci/sanitize` would report.

use std::cell::RefCell;
use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind};

use hotroot::Maintenance;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::support::*;

thread_local! {
    static RANDOM: RefCell<Xoshiro256PlusPlus> = RefCell::new(Xoshiro256PlusPlus::seed_from_u64(1));
}

fn below(limit: u64) -> u64 {
    RANDOM.with_borrow_mut(|random| random.random_range(0..limit))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fault {
    OrdLiesSometimes,
    OrdIsRandom,
    AlwaysLess,
    HashWavers,
    CloneIsAnotherKey,
    AllHashAlike,
}

#[derive(Debug, PartialEq, Eq)]
struct Key(u64, Fault);

impl Ord for Key {
    fn cmp(&self, other: &Self) -> Ordering {
        match self.1 {
            Fault::OrdLiesSometimes if below(20) == 0 => below(3).cmp(&1),
            Fault::OrdIsRandom => below(41).cmp(&20),
            Fault::AlwaysLess => Ordering::Less,
            _ => self.0.cmp(&other.0),
        }
    }
}

impl PartialOrd for Key {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self.1 {
            Fault::HashWavers => (self.0, below(2)).hash(state),
            Fault::AllHashAlike => {}
            _ => self.0.hash(state),
        }
    }
}

impl Clone for Key {
    fn clone(&self) -> Self {
        let slip = self.1 == Fault::CloneIsAnotherKey && below(4) == 0;
        Self(self.0 ^ u64::from(slip), self.1)
    }
}

/// Makes random calls. Every value that a lookup finds must be one that its view holds. If the
/// order is sound, `answers_hold`, and they must also be what a `BTreeMap` gives.
fn exercise(fault: Fault, answers_hold: bool) {
    let spy = Spy::default();
    let (map, mut model) = (map_of(Maintenance::Manual, []), BTreeMap::new());
    let key = |id| Key(id, fault);
    for step in 0..4000 {
        let id = below(64);
        match below(100) {
            0..45 => {
                map.insert(key(id), spy.make(step));
                model.insert(id, step);
            }
            45..65 => {
                map.remove(&key(id));
                model.remove(&id);
            }
            65..69 => {
                map.batch(|batch| _ = batch.remove_range(key(id)..key(id + 4)));
                model.retain(|key, _| !(id..id + 4).contains(key));
            }
            69 => {
                map.retain(|key, _| key.0 % 8 != id % 8);
                model.retain(|key, _| key % 8 != id % 8);
            }
            70 => {
                let pairs = model.iter().map(|(k, v)| (key(*k), spy.make(*v)));
                // As in std, a sort may panic when it notices that there is no order.
                let outcome = catch_unwind(AssertUnwindSafe(|| drop(map.replace_all(pairs))));
                assert!(outcome.is_ok() || !answers_hold);
            }
            71..75 => map.warm([(key(id), 50)]),
            _ => map.maintain(),
        }

        let view = map.view();
        let held: BTreeSet<_> = view.values().map(std::ptr::from_ref).collect();
        assert_eq!(
            (held.len(), view.iter().rev().count()),
            (view.len(), view.len())
        );
        let keys = [id, below(8), below(64)].map(key);
        let found = keys
            .iter()
            .map(|key| view.get(key))
            .chain(view.get_many(&keys));
        for (key, value) in keys.iter().cycle().zip(found) {
            assert!(value.is_none_or(|value| held.contains(&std::ptr::from_ref(value))));
            if answers_hold {
                assert_eq!(value.map(|value| &value.id), model.get(&key.0));
            }
        }
        for (_, value) in view.range(key(id)..key(id + 9)).chain(view.floor(&keys[0])) {
            assert!(held.contains(&std::ptr::from_ref(value)));
        }
    }
    let stats = map.stats();
    assert!(
        stats.front_hits > 0 || fault == Fault::AlwaysLess,
        "{stats:?}"
    );
    drop(map);
    assert_eq!(spy.live(), 0);
}

#[test]
fn an_inconsistent_order_never_shows_a_value_that_is_gone() {
    for fault in [
        Fault::OrdLiesSometimes,
        Fault::OrdIsRandom,
        Fault::AlwaysLess,
    ] {
        within_deadline(move || exercise(fault, false));
    }
}

#[test]
fn nor_does_a_clone_that_differs_from_its_key() {
    within_deadline(|| exercise(Fault::CloneIsAnotherKey, false));
}

#[test]
fn an_inconsistent_hash_changes_no_answer() {
    within_deadline(|| exercise(Fault::HashWavers, true));
}

#[test]
fn keys_that_all_hash_alike_change_no_answer() {
    within_deadline(|| exercise(Fault::AllHashAlike, true));
}

#[test]
fn keys_that_all_hash_alike_get_as_good_a_tree() {
    const LEN: u64 = 20_000;
    within_deadline(|| {
        let keys = || (0..LEN).map(|id| Key(id, Fault::AllHashAlike));
        let spy = Spy::default();
        let map = map_of(
            Maintenance::Manual,
            keys().zip((0..LEN).map(|id| spy.make(id))),
        );
        assert!(keys().all(|key| map.view()[&key].id == key.0));
        map.maintain();
        let view = map.view();
        let depths: usize = keys().map(|key| view.depth(&key).unwrap()).sum();
        let sound = map_of(Maintenance::Manual, (0..LEN).map(|id| (id, id))).snapshot();
        let usual: usize = (0..LEN).map(|id| sound.depth(&id).unwrap()).sum();
        assert!(
            depths.abs_diff(usual) <= LEN as usize,
            "{depths}, not {usual}"
        );
    });
}
