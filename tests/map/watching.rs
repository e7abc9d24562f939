//! Revisions, and waiting for the next.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use hotroot::{IpNet, Op, RangeMap, RouteTable};

use crate::{manual, numbers, read};

const DEADLINE: Duration = Duration::from_secs(30);

/// Counts its wakes, and then runs a closure.
struct Task(AtomicUsize, Box<dyn Fn() + Send + Sync>);

impl Wake for Task {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, Relaxed);
        (self.1)();
    }
}

fn task(when_woken: impl Fn() + Send + Sync + 'static) -> Arc<Task> {
    Arc::new(Task(AtomicUsize::new(0), Box::new(when_woken)))
}

fn poll<F: Future>(future: &mut Pin<Box<F>>, task: &Arc<Task>) -> Poll<F::Output> {
    let waker = Waker::from(task.clone());
    future.as_mut().poll(&mut Context::from_waker(&waker))
}

#[test]
fn the_revision_counts_published_writes_and_nothing_else() {
    let map = manual::<u64, u64>().build().unwrap();
    let raises = |by, call: &dyn Fn()| {
        let before = map.snapshot();
        call();
        assert_eq!(map.revision(), before.revision() + by);
    };
    assert_eq!(map.revision(), 0);
    raises(0, &|| map.clear());
    raises(0, &|| _ = map.pop_first());
    raises(1, &|| _ = map.replace_all((0..1000).map(|key| (key, key))));
    raises(1, &|| _ = map.insert(1, 1));
    raises(1, &|| map.extend([(1, 2), (2, 3)]));
    raises(1, &|| _ = map.pop_last());
    raises(0, &|| _ = map.remove(&5000));
    raises(0, &|| map.retain(|_, _| true));
    raises(0, &|| _ = map.get_or_insert_with(1, || 0));
    raises(0, &|| {
        _ = map.try_batch(|batch| Err::<(), _>(batch.insert(1, 9)))
    });
    raises(0, &|| _ = read(&map, (0..20_000).map(|n| n % 20 * 40)));
    assert!(map.stats().priority_updates > 0 && map.stats().front_hits > 0);
    raises(1, &|| map.clear());
}

#[test]
fn a_write_wakes_the_latest_waker_and_upkeep_wakes_none() {
    let map = numbers(manual(), 100);
    let (first, second) = (task(|| ()), task(|| ()));
    let mut changed = Box::pin(map.changed(map.revision() + 1));
    assert!(poll(&mut changed, &first).is_pending() && poll(&mut changed, &second).is_pending());
    map.warm([(7, 1000)]);
    assert_eq!(second.0.load(Relaxed), 0);

    map.insert(1, 10);
    assert!(poll(&mut changed, &second).is_pending());
    map.insert(1, 11);
    assert_eq!((first.0.load(Relaxed), second.0.load(Relaxed)), (0, 2));
    assert_eq!(
        poll(&mut changed, &second).map(|new| new[&1]),
        Poll::Ready(11)
    );
}

/// Checks that `idle` makes no revision and wakes no watcher, and that each of `writes` does both once.
macro_rules! assert_only_writes_wake {
    ($table:ident, idle: $idle:block, writes: [$($write:expr),+ $(,)?]) => {$({
        let (revision, task) = ($table.revision(), task(|| ()));
        let mut changed = Box::pin($table.changed(revision));
        assert!(poll(&mut changed, &task).is_pending());
        $idle
        assert_eq!(($table.revision(), task.0.load(Relaxed)), (revision, 0));
        assert!(poll(&mut changed, &task).is_pending());
        _ = $write;
        assert_eq!(($table.revision(), task.0.load(Relaxed)), (revision + 1, 1), "{}", stringify!($write));
    })+};
}

#[test]
fn a_call_that_keeps_every_entry_wakes_no_watcher() {
    let map = manual().build().unwrap();
    map.extend(["a", "b", "c", "d", "e", "f", "kept"].map(|key| (key, 1)));
    assert_only_writes_wake!(
        map,
        idle: {
            assert_eq!(map.update("kept", |_| Op::Keep), Some(1));
            assert_eq!(map.update("none", |_| Op::Keep), None);
            assert_eq!(map.update("none", |_| Op::Remove), None);
            assert_eq!(map.batch(|batch| batch.update("kept", |_| Op::Keep)), Some(1));
            assert_eq!(map.batch(|batch| batch.compute("none", |_| None)), None);
            assert_eq!(map.remove_if("kept", |_| false), None);
            assert_eq!(map.remove_if("none", |_| unreachable!()), None);
            assert_eq!((map.remove_range("x".."z"), map.remove_prefix("x")), (0, 0));
            map.update_all(|_, _| Op::Keep);
        },
        writes: [
            map.update("a", |_| Op::Put(1)),
            map.update("a", |_| Op::Remove),
            map.remove_if("b", |_| true),
            map.remove_range("c"..="d"),
            map.remove_prefix("e"),
            map.update_all(|key, _| if *key == "f" { Op::Remove } else { Op::Put(1) }),
        ]
    );
}

#[test]
fn a_call_that_keeps_every_range_wakes_no_watcher() {
    let ranges = RangeMap::from_iter([(.., 0)]);
    assert_only_writes_wake!(
        ranges,
        idle: {
            ranges.retain(|_, _| true);
            ranges.insert_merging(5..5, 0);
            ranges.warm([(7, 100)]);
            let mut tuning = ranges.tuning();
            tuning.width += 1;
            ranges.retune(tuning).unwrap();
        },
        writes: [
            ranges.insert_merging(5.., 1),
            ranges.retain(|_, value| *value == 1),
            ranges.retain(|_, _| false),
        ]
    );
}

#[test]
fn a_call_that_keeps_every_route_wakes_no_watcher() {
    let [a, b, absent] =
        ["10.0.0.0/8", "::/0", "10.0.0.0/9"].map(|net| net.parse::<IpNet>().unwrap());
    let routes = RouteTable::from_iter([(a, 0)]);
    assert_only_writes_wake!(
        routes,
        idle: {
            routes.retain(|_, _| true);
            assert!(!routes.delete(absent));
        },
        writes: [routes.put(b, 1), routes.delete(a), routes.retain(|_, _| false)]
    );
}

#[test]
fn a_cancelled_watcher_leaves_nothing_behind() {
    let (map, task) = (numbers(manual(), 1), task(|| ()));
    let mut watchers: Vec<_> = (0..100).map(|_| Box::pin(map.changed(1))).collect();
    assert!(
        watchers
            .iter_mut()
            .all(|watcher| poll(watcher, &task).is_pending())
    );
    watchers.truncate(1);
    assert_eq!(Arc::strong_count(&task), 2);
    map.clear();
    assert_eq!((Arc::strong_count(&task), task.0.load(Relaxed)), (1, 1));
}

#[test]
fn a_waker_may_panic_or_write() {
    let map = numbers(manual(), 1);
    let handle = map.clone();
    let tasks = [
        task(|| panic!("in a waker")),
        task(move || _ = handle.insert(2, 2)),
    ];
    let mut watchers = [(); 2].map(|()| Box::pin(map.changed(1)));
    for (watcher, task) in watchers.iter_mut().zip(&tasks) {
        assert!(poll(watcher, task).is_pending());
    }
    map.insert(1, 1);
    assert_eq!(map.len(), 3);
}

#[test]
fn a_wait_ends_at_its_timeout_and_no_sooner() {
    let (map, start, timeout) = (
        numbers(manual(), 1),
        Instant::now(),
        Duration::from_millis(20),
    );
    std::thread::current().unpark();
    assert!(map.wait_changed(map.revision(), timeout).is_none());
    assert!(start.elapsed() >= timeout);
    assert!(map.wait_changed(u64::MAX, Duration::ZERO).is_none());
    for timeout in [Duration::ZERO, Duration::MAX] {
        assert_eq!(map.wait_changed(0, timeout).unwrap().revision(), 1);
    }
}

/// Each write is the last until it is answered, so one lost wake-up stalls both sides.
#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_task_and_a_thread_never_miss_each_others_last_write() {
    const ROUNDS: u64 = 1000;
    let (questions, answers) = (numbers(manual(), 0), numbers(manual(), 0));
    let (theirs, replies) = (questions.clone(), answers.clone());
    tokio::spawn(async move {
        for seen in 1..=ROUNDS {
            let question = theirs.changed(seen).await[&0];
            replies.insert(0, question);
        }
    });
    let start = Instant::now();
    for seen in 1..=ROUNDS {
        questions.insert(0, seen);
        assert_eq!(answers.wait_changed(seen, DEADLINE).unwrap()[&0], seen);
        assert!(start.elapsed() < DEADLINE);
    }
}
