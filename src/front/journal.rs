//! The changes of a write, kept for its commit to make in the front. An open batch does not touch that.

use std::hash::Hash;

use super::Coverage;
use super::slot::{LooseSlot, placement_of};
use crate::hash::KeyHasher;
use crate::sync::tiny_or;
use crate::treap::Stored;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Action {
    Insert,
    Overwrite,
    Remove,
}

pub(super) struct FrontChange {
    /// For a removal, only its identity is filled.
    pub(super) slot: LooseSlot,
    pub(super) placement: u64,
    pub(super) action: Action,
}

/// A change is noted before the tree is edited, since noting it may run user code, and confirmed after.
/// So one whose edit panicked is never made.
#[derive(Default)]
pub(crate) struct Journal {
    changes: Vec<FrontChange>,
    confirmed: usize,
    /// How many changes it will take before it gives up. Zero if it is to take none.
    limit: usize,
    /// Set once there are so many changes that it is quicker to build the front anew.
    pub(super) has_given_up: bool,
}

impl Journal {
    /// Begins an edit of at least `count` entries, for a front with this coverage and length. Says whether
    /// they are still to be noted.
    #[inline(always)]
    pub(crate) fn begin(&mut self, (coverage, len): (Coverage, usize), count: usize) -> bool {
        /// To make a change in place costs about as much as to put this many entries in a new front.
        const ENTRIES_PER_CHANGE: usize = 8;
        self.changes.truncate(self.confirmed);
        self.limit = match self.has_given_up || coverage == Coverage::Nothing {
            true => 0,
            false => tiny_or(8, 256) + len / ENTRIES_PER_CHANGE,
        };
        self.has_room_for(count)
    }

    /// Gives up if there is no room.
    #[inline(always)]
    fn has_room_for(&mut self, count: usize) -> bool {
        if self.limit > 0 && self.changes.len() + count > self.limit {
            self.give_up();
        }
        self.limit > 0
    }

    /// Notes what is about to happen to `entry`, or to the entry that has its key. Returns its placement,
    /// unless there was no need to note it.
    #[inline(always)]
    pub(crate) fn note<K: Hash + Clone, V>(
        &mut self,
        action: Action,
        entry: &Stored<'_, K, V>,
        hasher: &KeyHasher,
    ) -> Option<u64> {
        self.has_room_for(1).then(|| {
            let change = FrontChange::new(action, entry, hasher);
            let placement = change.placement;
            self.changes.push(change);
            placement
        })
    }

    #[inline(always)]
    pub(crate) fn confirm(&mut self) {
        self.confirmed = self.changes.len();
    }

    /// Has the commit build the front anew.
    #[cold]
    pub(crate) fn give_up(&mut self) {
        *self = Self {
            has_given_up: true,
            ..Self::default()
        };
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
    pub(super) fn confirmed(&self) -> &[FrontChange] {
        &self.changes[..self.confirmed]
    }

    #[inline(always)]
    pub(super) fn clear(&mut self) {
        self.changes.clear();
        self.confirmed = 0;
        if self.changes.capacity() > 1024 {
            self.changes = Vec::new();
        }
    }
}

impl FrontChange {
    /// It clones a small key, unless this is a removal.
    #[inline(always)]
    pub(super) fn new<K: Hash + Clone, V>(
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
