//! Programs that must not compile.
//!
//! Stable Rust ignores a doctest's error code. So each case is one program with two beginnings, and
//! the first must compile: the second can then fail only for the way in which they differ.

macro_rules! cases {
    ($($name:ident $($code:ident)? { $sound:literal, $unsound:literal, $rest:literal })+) => {$(
        #[doc = concat!("```no_run\n", cases!(@program $sound $rest), "\n```")]
        #[doc = concat!("```compile_fail", $(",", stringify!($code),)? "\n", cases!(@program $unsound $rest), "\n```")]
        mod $name {}
    )+};
    (@program $start:literal $rest:literal) => {
        concat!(
            "use std::{cell::Cell, rc::Rc, sync::{Arc, MutexGuard}};\n",
            "use hotroot::*;\n",
            "fn send<T: Send>(_: T) {}\n",
            "let map: AdaptiveMap<u64, Arc<u8>> = AdaptiveMap::new();\n",
            $start, "\n", $rest
        )
    };
}

// Any thread may read or drop what is stored, at any later time.
cases! {
    key_that_is_not_send E0277 {
        "type K = u64;",
        "type K = std::marker::PhantomData<MutexGuard<'static, u8>>;",
        "AdaptiveMap::<K, Arc<u8>>::new();"
    }
    key_that_is_not_sync E0277 {
        "type K = u64;",
        "type K = std::marker::PhantomData<Cell<u8>>;",
        "AdaptiveMap::<K, Arc<u8>>::new();"
    }
    value_that_is_not_send E0277 {
        "type V = Arc<u8>;",
        "type V = MutexGuard<'static, u8>;",
        "AdaptiveMap::<u64, V>::new();"
    }
    value_that_is_not_sync E0277 {
        "type V = Arc<u8>;",
        "type V = Cell<u8>;",
        "AdaptiveMap::<u64, V>::builder().build().unwrap();"
    }
    collected_from_rcs E0277 {
        "let value = Arc::new(0u8);",
        "let value = Rc::new(0u8);",
        "let _: AdaptiveMap<u64, _> = [(0, value)].into_iter().collect();"
    }
    summary_that_is_not_send E0277 {
        "#[derive(Clone, Default)] struct S(Arc<u8>);",
        "#[derive(Clone, Default)] struct S(Rc<u8>);",
        "impl Summary<u64, u64> for S {
            fn empty() -> S { S::default() }
            fn of(_: &u64, _: &u64) -> S { S::default() }
            fn combine(&self, _: &S) -> S { S::default() }
        }"
    }
    borrowed_key E0597 {
        "static TEXT: String = String::new();",
        "let TEXT = String::new();",
        "AdaptiveMap::new().insert(TEXT.as_str(), \"\");"
    }
    borrowed_value E0597 {
        "static TEXT: String = String::new();",
        "let TEXT = String::new();",
        "AdaptiveMap::new().insert(\"\", TEXT.as_str());"
    }
}

// A guard belongs to the thread that took it. A snapshot belongs to none.
cases! {
    guard_sent_to_another_thread E0277 {
        "let held = map.snapshot();",
        "let held = map.view();",
        "send(held);"
    }
    guard_shared_with_another_thread E0277 {
        "let held = map.snapshot();",
        "let held = map.view();",
        "send(&held);"
    }
    guard_held_across_an_await_in_a_sendable_future {
        "let hold = AdaptiveMap::snapshot;",
        "let hold = AdaptiveMap::view;",
        "send(async move {
            let held = hold(&map);
            std::future::ready(()).await;
            held.len()
        });"
    }
}

// Nothing that is lent outlives what lends it.
cases! {
    guard_outlives_its_map E0505 {
        "let held = map.snapshot();",
        "let held = map.view();",
        "drop(map); held.len();"
    }
    value_outlives_its_guard E0505 {
        "let view = map.view(); let value = view.get(&0).cloned();",
        "let view = map.view(); let value = view.get(&0);",
        "drop(view); assert!(value.is_none());"
    }
    value_outlives_its_snapshot E0505 {
        "let snapshot = map.snapshot(); let value = snapshot.get(&0).cloned();",
        "let snapshot = map.snapshot(); let value = snapshot.get(&0);",
        "drop(snapshot); assert!(value.is_none());"
    }
    range_outlives_its_guard E0505 {
        "let view = map.view(); let keys = view.range(1..).map(|(key, _)| *key).max().into_iter();",
        "let view = map.view(); let keys = view.range(1..).map(|(key, _)| *key);",
        "drop(view); keys.count();"
    }
    lookups_outlive_their_guard E0505 {
        "let view = map.view(); let found = view.get_many(&[0]).flatten().next().cloned();",
        "let view = map.view(); let found = view.get_many(&[0]).flatten().next();",
        "drop(view); assert!(found.is_none());"
    }
    value_outlives_a_write_in_its_batch E0502 {
        "macro_rules! keep { ($value:expr) => { $value.cloned() } }",
        "macro_rules! keep { ($value:expr) => { $value } }",
        "map.batch(|batch| {
            let value = keep!(batch.get(&0));
            batch.remove(&0);
            assert!(value.is_none());
        });"
    }
    value_escapes_its_batch E0521 {
        "macro_rules! keep { ($value:expr) => { $value.cloned() } }",
        "macro_rules! keep { ($value:expr) => { $value } }",
        "let mut kept = None; map.batch(|batch| kept = keep!(batch.get(&0)));"
    }
    value_escapes_compute E0521 {
        "macro_rules! keep { ($value:expr) => { $value.cloned() } }",
        "macro_rules! keep { ($value:expr) => { $value } }",
        "let mut kept = None; map.compute(0, |old| { kept = keep!(old); None });"
    }
    batches_of_two_maps_swapped E0521 {
        "fn swap<A, B>(_: &mut A, _: &mut B) {}",
        "use std::mem::swap;",
        "let other = AdaptiveMap::new(); map.batch(|ours| other.batch(|theirs| {
            theirs.insert(0u64, Arc::new(0u8));
            swap(ours, theirs);
        }));"
    }
}
