//! The changes of a write, kept for its commit to make in the front. An open batch does not touch that.

use std::hash::Hash;

use super::slot::{LooseSlot, placement_of};
use super::{Coverage, Front};
use crate::hash::KeyHasher;
use crate::sync::tiny_or;
use crate::treap::Stored;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Action {
    Insert,
    Overwrite,
    Remove,
}

pub(super) struct FrontChange<K, V> {
    /// For a removal, only its identity is filled.
    pub(super) slot: LooseSlot<K, V>,
    pub(super) placement: u64,
    pub(super) action: Action,
}

/// A change is noted before the tree is edited, since noting it may run user code, and confirmed after.
/// So one whose edit panicked is never made.
pub(crate) struct Journal<K, V> {
    changes: Vec<FrontChange<K, V>>,
    confirmed: usize,
    /// Set once there are so many changes that it is quicker to build the front anew.
    pub(super) has_given_up: bool,
}

impl<K, V> Default for Journal<K, V> {
    fn default() -> Self {
        Self {
            changes: Vec::new(),
            confirmed: 0,
            has_given_up: false,
        }
    }
}

impl<K, V> Journal<K, V> {
    /// Begins an edit of `count` entries, and says whether they are to be noted.
    #[inline(always)]
    pub(crate) fn begin(&mut self, front: &Front<K, V>, count: usize) -> bool {
        self.changes.truncate(self.confirmed);
        if front.coverage == Coverage::Nothing {
            return false;
        }
        if self.confirmed + count > tiny_or(8, 256) + front.len() / 4 {
            self.give_up();
        }
        !self.has_given_up
    }

    /// Has the commit build the front anew.
    pub(crate) fn give_up(&mut self) {
        *self = Self {
            has_given_up: true,
            ..Self::default()
        };
    }

    #[inline(always)]
    pub(crate) fn confirm(&mut self) {
        self.confirmed = self.changes.len();
    }

    /// How many changes are confirmed.
    pub(crate) fn len(&self) -> usize {
        self.confirmed
    }

    /// Forgets all but the first `len` changes.
    pub(crate) fn truncate(&mut self, len: usize) {
        self.confirmed = self.confirmed.min(len);
    }

    #[inline(always)]
    pub(super) fn confirmed(&self) -> &[FrontChange<K, V>] {
        &self.changes[..self.confirmed]
    }

    #[inline(always)]
    pub(crate) fn clear(&mut self) {
        self.changes.clear();
        (self.confirmed, self.has_given_up) = (0, false);
        if self.changes.capacity() > 1024 {
            self.changes = Vec::new();
        }
    }
}

impl<K: Hash + Clone, V> Journal<K, V> {
    /// Notes that `entry` is about to join the tree, in place of one with its key unless it `is_new`.
    /// Returns its placement.
    #[inline(always)]
    pub(crate) fn note_put(
        &mut self,
        entry: &Stored<'_, K, V>,
        is_new: bool,
        hasher: &KeyHasher,
    ) -> u64 {
        let (placement, action) = (
            placement_of(entry, hasher),
            if is_new {
                Action::Insert
            } else {
                Action::Overwrite
            },
        );
        self.changes.push(FrontChange {
            slot: LooseSlot::of(entry),
            placement,
            action,
        });
        placement
    }

    /// Notes that `entry` is about to leave the tree. Returns its placement.
    #[inline(always)]
    pub(crate) fn note_removal(&mut self, entry: &Stored<'_, K, V>, hasher: &KeyHasher) -> u64 {
        let placement = placement_of(entry, hasher);
        self.changes.push(FrontChange {
            slot: LooseSlot::identity_of(entry),
            placement,
            action: Action::Remove,
        });
        placement
    }
}
