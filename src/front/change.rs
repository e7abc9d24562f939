//! What a write tells the front of one entry.

use std::hash::Hash;

use super::slot::{LooseSlot, placement_of};
use crate::hash::KeyHasher;
use crate::treap::Stored;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Action {
    Insert,
    Overwrite,
    Remove,
}

pub(crate) struct FrontChange {
    /// For a removal, only its identity is filled.
    pub(super) slot: LooseSlot,
    pub(super) placement: u64,
    pub(super) action: Action,
}

impl FrontChange {
    /// What is about to happen to `entry`, or to the entry that has its key. It clones a small key, unless
    /// this is a removal.
    #[inline(always)]
    pub(crate) fn new<K: Hash + Clone, V>(
        action: Action,
        entry: &Stored<'_, K, V>,
        hasher: &KeyHasher,
    ) -> Self {
        Self {
            slot: match action {
                Action::Remove => LooseSlot::identity_of(entry),
                Action::Insert | Action::Overwrite => LooseSlot::of(entry),
            },
            placement: placement_of(entry, hasher),
            action,
        }
    }
}
