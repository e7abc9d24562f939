//! The persistent treap: ordered by key, a heap by priority, and copied along a path on write.
//!
//! Neighbouring keys of equal priority share a node, so a node's children are all strictly lower
//! than it. Distinct priorities give the textbook binary treap; a few tiers give wide nodes, whose
//! width is [capped](cap). The caller picks the priorities. Nothing here knows about threads, and
//! nothing recurses on depth.
//!
//! An edit runs the user's `Ord` and `Summary` before it changes anything, so a panic in either
//! leaves the tree as it was. No edit drops a key or value: what it removes, it returns.

mod bulk;
mod cap;
#[cfg(test)]
mod check;
mod cursor;
mod diff;
mod edit;
#[allow(unsafe_code)]
mod item;
mod iter;
#[allow(unsafe_code)]
pub(crate) mod kinds;
mod neighbour;
#[allow(unsafe_code)]
mod node;
mod priority;
mod queries;
mod search;
mod side;
#[allow(unsafe_code)]
mod simd;
mod stamp;
mod summary;

pub(crate) use cursor::{Cursor, PackedPath};
pub use diff::Change;
pub(crate) use diff::Clocks;
pub(crate) use edit::{EntryChange, TreeEdit};
pub(crate) use item::{HeldValue, Item, Pair, Stored};
pub use iter::{Iter, Keys, Values};
pub(crate) use neighbour::Neighbour;
pub(crate) use node::{Entry, Node};
pub(crate) use priority::Priority;
pub use queries::ByteKey;
pub(crate) use queries::ordered_queries;
pub(crate) use side::Side;
pub(crate) use stamp::{Stamp, WriteClock};
pub use summary::{Sum, Summary};

use node::{Link, count};

/// One version of a treap. A clone is O(1), and edits to it leave the original alone.
pub(crate) struct Tree<K, V, S = ()> {
    root: Link<K, V, S>,
}

impl<K, V, S> Tree<K, V, S> {
    pub(crate) const fn new() -> Self {
        Self { root: None }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        count(&self.root)
    }

    #[inline]
    pub(crate) fn root(&self) -> Option<&Node<K, V, S>> {
        self.root.as_ref()
    }

    /// The bytes that the tree is expected to take, if its nodes hold `mean_width` keys on average.
    /// What keys and values own on the heap is not counted.
    pub(crate) fn expected_bytes(&self, mean_width: usize) -> usize {
        let nodes = self.len().div_ceil(mean_width);
        self.len() * Node::<K, V, S>::bytes_per_entry() + nodes * Node::<K, V, S>::bytes_per_node()
    }
}

impl<K, V, S> Clone for Tree<K, V, S> {
    fn clone(&self) -> Self {
        Self {
            root: self.root.clone(),
        }
    }
}

impl<K, V, S> Default for Tree<K, V, S> {
    fn default() -> Self {
        Self::new()
    }
}
