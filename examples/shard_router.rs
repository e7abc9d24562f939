//! Routes keys to shards that split and merge while requests are served, and streams each change
//! to a subscriber that keeps its own copy of the table.

use std::ops::Bound::{self, Included, Unbounded};
use std::ops::RangeBounds;

use hotroot::{RangeChange, RangeMap, RangeSnapshot};
use tokio::sync::mpsc;

type NodeId = u32;
type KeyRange = (Bound<u64>, Bound<u64>);

/// What goes over the wire: a range and its new owner, or `None` if it is no longer a shard.
type Update = (KeyRange, Option<NodeId>);

#[derive(Debug, PartialEq)]
enum Refusal {
    AlreadyABoundary,
    NotABoundary,
}

/// Every key has a shard at every instant, and every shard includes its start.
#[derive(Clone)]
struct Router(RangeMap<u64, NodeId>);

impl Router {
    fn new(first_node: NodeId) -> Self {
        Self(RangeMap::from_iter([(0.., first_node)]))
    }

    /// It never waits, even during a split.
    fn route(&self, key: u64) -> NodeId {
        self.0.get(&key).expect("every key has a shard")
    }

    /// Splits the shard that holds `key`, and hands the part from `key` on to `node`.
    fn split(&self, key: u64, node: NodeId) -> Result<(), Refusal> {
        // Reading inside the batch keeps other writers from coming between the read and the write.
        self.0.try_batch(|shards| {
            let ((start, end), _) = shards.get_range_value(&key).expect("every key has a shard");
            if start == Included(&key) {
                return Err(Refusal::AlreadyABoundary);
            }
            shards.insert((Included(key), end.cloned()), node);
            Ok(())
        })
    }

    /// Merges the shard that starts at `key` into the one before it.
    fn merge(&self, key: u64) -> Result<(), Refusal> {
        self.0.try_batch(|shards| {
            let before = shards.overlapping(..key).next_back();
            let Some((((start, _), &node), ((_, end), _))) = before
                .filter(|(range, _)| !range.contains(&key))
                .zip(shards.get_range_value(&key))
            else {
                return Err(Refusal::NotABoundary);
            };
            shards.insert((start.cloned(), end.cloned()), node);
            Ok(())
        })
    }

    /// The whole table, and then its changes, until the receiver is dropped. A slow subscriber
    /// delays no writer and queues nothing up: it gets several writes in one message.
    fn subscribe(&self) -> mpsc::Receiver<Vec<Update>> {
        let (sender, receiver) = mpsc::channel(1);
        let shards = self.0.clone();
        tokio::spawn(async move {
            let mut sent = shards.snapshot();
            let mut message = vec![((Unbounded, Unbounded), None)];
            message.extend(sent.iter().map(|(range, node)| (owned(range), Some(*node))));
            while sender.send(message).await.is_ok() {
                let new = tokio::select! {
                    new = shards.changed(sent.revision()) => new,
                    () = sender.closed() => break,
                };
                (message, sent) = (updates(&sent, &new), new);
            }
        });
        receiver
    }
}

fn owned((start, end): (Bound<&u64>, Bound<&u64>)) -> KeyRange {
    (start.cloned(), end.cloned())
}

fn updates(old: &RangeSnapshot<u64, NodeId>, new: &RangeSnapshot<u64, NodeId>) -> Vec<Update> {
    let update = |change| match change {
        RangeChange::Removed(range, _) => (owned(range), None),
        RangeChange::Added(range, &node) | RangeChange::Updated(range, _, &node) => {
            (owned(range), Some(node))
        }
    };
    new.diff(old).map(update).collect()
}

/// The subscriber's side. One batch, so that its own readers never see half a message.
fn apply(copy: &RangeMap<u64, NodeId>, message: Vec<Update>) {
    copy.batch(|copy| {
        for (range, node) in message {
            match node {
                Some(node) => copy.insert(range, node),
                None => copy.remove(range),
            }
        }
    });
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Refusal> {
    let (router, copy) = (Router::new(1), RangeMap::new());
    let mut messages = router.subscribe();
    let mut report = async |what: &str| {
        apply(&copy, messages.recv().await.expect("the router is alive"));
        println!("{what}: key 1500 goes to node {}", router.route(1500));
        println!("  the subscriber has {copy:?}");
    };

    report("at the start").await;
    router.split(1000, 2)?;
    router.split(2000, 3)?;
    report("after two splits").await;
    router.merge(1000)?;
    report("after a merge").await;
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
    use std::time::Duration;

    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn it_runs() {
        main().unwrap();
    }

    /// Splits and merges at random, against a map from each shard's start to its node.
    fn rebalance(router: &Router) {
        let mut random = rand::rngs::Xoshiro256PlusPlus::seed_from_u64(1);
        let mut starts = BTreeMap::from([(0, 0)]);
        for node in 1..2000 {
            let key = [random.random_range(0..40), u64::MAX][usize::from(node % 10 == 0)];
            if random.random() {
                let is_new = *starts.entry(key).or_insert(node) == node;
                assert_eq!(
                    router.split(key, node).err(),
                    (!is_new).then_some(Refusal::AlreadyABoundary)
                );
            } else {
                let is_boundary = key > 0 && starts.remove(&key).is_some();
                assert_eq!(
                    router.merge(key).err(),
                    (!is_boundary).then_some(Refusal::NotABoundary)
                );
            }
            assert_eq!(router.0.len(), starts.len());
            for key in (0..41).chain([u64::MAX - 1, u64::MAX]) {
                assert_eq!(
                    router.route(key),
                    *starts.range(..=key).next_back().unwrap().1
                );
            }
        }
    }

    #[tokio::test]
    async fn requests_are_served_and_the_subscriber_keeps_up_during_a_rebalance() {
        const LAST_NODE: NodeId = NodeId::MAX;
        let (router, copy) = (Router::new(0), RangeMap::new());
        let mut messages = router.subscribe();
        let shared = router.clone();
        let work = std::thread::spawn(move || {
            let done = AtomicBool::new(false);
            std::thread::scope(|scope| {
                // `route` panics if a key is ever without a shard.
                scope.spawn(|| {
                    (0..)
                        .take_while(|_| !done.load(Relaxed))
                        .for_each(|n| _ = shared.route(n % 50))
                });
                let outcome = scope.spawn(|| rebalance(&shared)).join();
                done.store(true, Relaxed);
                outcome.unwrap();
            });
            shared.split(1000, LAST_NODE).unwrap();
        });

        while copy.get(&1000) != Some(LAST_NODE) {
            let message = tokio::time::timeout(Duration::from_secs(30), messages.recv()).await;
            apply(&copy, message.unwrap().unwrap());
            assert!((0..50).all(|key| copy.get(&key).is_some()));
        }
        work.join().unwrap();
        assert!(copy.view().iter().eq(&router.0.view()));
    }
}
