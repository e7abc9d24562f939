//! The persistent treap.

/// A place in the heap order. Neighbouring keys of equal priority share a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Priority {
    pub(crate) level: u64,
    pub(crate) tie: u32,
}
