//! A B-tree of order 3: one or two keys a node, every leaf at the same depth.
//!
//! Written here because std's `BTreeMap` has a fixed, larger order.

use std::cmp::Ordering;

pub struct TwoThreeTree<K> {
    root: Node<K>,
}

struct Node<K> {
    keys: Vec<K>,
    /// Empty in a leaf, otherwise one more than `keys`.
    children: Vec<Node<K>>,
}

impl<K: Ord> TwoThreeTree<K> {
    pub fn contains(&self, key: &K) -> bool {
        let mut next = Some(&self.root);
        while let Some(node) = next {
            match node.position(key) {
                Ok(_) => return true,
                Err(gap) => next = node.children.get(gap),
            }
        }
        false
    }

    fn insert(&mut self, key: K) {
        if let Some((middle, right)) = self.root.insert(key) {
            let root = Node {
                keys: vec![middle],
                children: vec![right],
            };
            let left = std::mem::replace(&mut self.root, root);
            self.root.children.insert(0, left);
        }
    }
}

impl<K: Ord> FromIterator<K> for TwoThreeTree<K> {
    fn from_iter<I: IntoIterator<Item = K>>(keys: I) -> Self {
        let root = Node {
            keys: Vec::new(),
            children: Vec::new(),
        };
        let mut tree = Self { root };
        keys.into_iter().for_each(|key| tree.insert(key));
        tree
    }
}

impl<K: Ord> Node<K> {
    /// Scans left to right, with one three-way comparison a key visited.
    fn position(&self, key: &K) -> Result<usize, usize> {
        for (index, held) in self.keys.iter().enumerate() {
            match key.cmp(held) {
                Ordering::Less => return Err(index),
                Ordering::Equal => return Ok(index),
                Ordering::Greater => {}
            }
        }
        Err(self.keys.len())
    }

    /// If the node overflows, returns the key to promote and the new right sibling.
    fn insert(&mut self, key: K) -> Option<(K, Self)> {
        let gap = self.position(&key).err()?;
        if let Some(child) = self.children.get_mut(gap) {
            let (middle, right) = child.insert(key)?;
            self.keys.insert(gap, middle);
            self.children.insert(gap + 1, right);
        } else {
            self.keys.insert(gap, key);
        }
        if self.keys.len() < 3 {
            return None;
        }
        let right = Self {
            keys: self.keys.split_off(2),
            children: self.children.split_off(self.children.len() / 2),
        };
        Some((self.keys.remove(1), right))
    }
}
