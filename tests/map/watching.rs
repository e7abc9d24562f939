//! Revisions, and waiting for the next.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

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
