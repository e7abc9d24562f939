//! The tree's invariants, and tests that edits keep them.

use std::collections::BTreeMap;
use std::fmt::Debug;

use rand::RngExt;

use super::cap::MAX_WIDTH;
use super::kinds::bytes_of;
use super::search::head_of;
use super::{Item, Priority, Summary, Tree, count};
use crate::hash::generator;

impl<K: Ord + Debug, V, S: Summary<K, V> + PartialEq + Debug> Tree<K, V, S> {
    /// Panics unless key order, heap order, counts, summaries and heads are all right.
    pub(crate) fn check(&self) {
        let mut pending: Vec<_> = self
            .root()
            .map(|root| (root, None, None))
            .into_iter()
            .collect();
        while let Some((node, lower, upper)) = pending.pop() {
            let keys = (0..node.len()).map(|index| Some(node.entry(index).key()));
            let fences: Vec<Option<&K>> = [lower].into_iter().chain(keys).chain([upper]).collect();
            assert!(
                fences.iter().flatten().is_sorted_by(|a, b| a < b),
                "key order: {fences:?}"
            );

            assert!(node.len() <= MAX_WIDTH);
            assert!(node.inline_keys().is_none_or(|keys| {
                keys.iter()
                    .eq((0..node.len()).map(|index| node.entry(index).key()))
            }));

            let counts: Vec<_> = node.children().iter().map(count).collect();
            assert_eq!(node.counts(), counts);
            assert_eq!(node.count(), node.len() + counts.iter().sum::<usize>());

            let mut summary = S::empty();
            for index in 0..=node.len() {
                assert!(
                    node.summaries_before()
                        .get(index)
                        .is_none_or(|before| *before == summary)
                );
                if let Some(child) = node.child(index) {
                    assert!(child.priority() < node.priority(), "heap order");
                    summary = summary.combine(child.summary());
                    pending.push((child, fences[index], fences[index + 1]));
                }
                if index < node.len() {
                    let (key, value) = node.entry(index).key_value();
                    summary = summary.combine(&S::of(key, value));
                    if let Some((common_prefix, heads)) = node.prefix_and_heads() {
                        let rest =
                            bytes_of(key).and_then(|bytes| bytes.strip_prefix(common_prefix));
                        assert_eq!(rest.map(head_of), Some(heads[index]));
                    }
                }
            }
            assert_eq!(*node.summary(), summary);
        }
    }
}

/// Every value in order: neither commutative nor invertible, and it owns memory.
impl<K> Summary<K, u32> for Vec<u32> {
    fn empty() -> Self {
        Self::new()
    }
    fn of(_: &K, value: &u32) -> Self {
        vec![*value]
    }
    fn combine(&self, later: &Self) -> Self {
        [&self[..], later].concat()
    }
}

fn edits_keep_the_invariants<K, V, S>(key: fn(u32) -> K, value: fn(u32) -> V)
where
    K: Ord + Clone + Debug,
    V: Clone + PartialEq + Debug,
    S: Summary<K, V> + PartialEq + Debug,
{
    // From a single wide node to a binary tree.
    for levels in [1, 3, 20, u64::MAX] {
        let mut random = generator(Some(levels));
        let (mut tree, mut model) = (Tree::<K, V, S>::new(), BTreeMap::new());
        let mut kept = (tree.clone(), model.clone());
        for step in 0..1200 {
            let key = key(random.random_range(0..150));
            let priority = Priority {
                level: random.random_range(0..levels),
                tie: 0,
            };
            let rank = random.random_range(0..=tree.len());
            match random.random_range(0..20) {
                0..12 => {
                    let old = tree.insert(
                        Item::with_cloned_key(key.clone(), value(step), 0, 0),
                        priority,
                    );
                    assert_eq!(
                        old.as_ref().map(Item::value),
                        model.insert(key, value(step)).as_ref()
                    );
                }
                12..14 => assert_eq!(
                    tree.remove(&key).as_ref().map(Item::value),
                    model.remove(&key).as_ref()
                ),
                14..17 => assert_eq!(
                    tree.set_priority(&key, |_| priority),
                    model.contains_key(&key)
                ),
                17 => {
                    let removed = tree.remove_ranks(rank..tree.len().min(rank + 5));
                    removed.check();
                    assert!(removed.iter().eq(model.iter().skip(rank).take(5)));
                    model.retain(|key, _| removed.find(key).is_none());
                }
                18 => {
                    tree = Tree::from_sorted(
                        tree.iter()
                            .entries()
                            .map(|entry| (entry.to_item(), entry.priority())),
                    )
                }
                _ => kept = (tree.clone(), model.clone()),
            }
            tree.check();
            assert!(tree.iter().eq(&model));
            assert!(
                kept.0.iter().rev().eq(kept.1.iter().rev()),
                "an edit reached an old version"
            );
        }
    }
}

#[test]
fn edits_keep_the_invariants_in_every_layout() {
    edits_keep_the_invariants::<u64, u32, ()>(u64::from, |n| n);
    edits_keep_the_invariants::<u8, u128, ()>(|n| n as u8, u128::from);
    edits_keep_the_invariants::<i32, String, ()>(|n| n as i32 - 75, |n| n.to_string());
    edits_keep_the_invariants::<Option<u32>, (), ()>(Some, |_| ());
    let text = |n| format!("{}{}", "x".repeat(n as usize / 50 * 40), n % 50);
    edits_keep_the_invariants::<String, u32, ()>(text, |n| n);
    edits_keep_the_invariants::<String, u32, Vec<u32>>(text, |n| n);
}
