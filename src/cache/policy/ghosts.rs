//! Remembers keys that were evicted lately, by fingerprints of their hashes.

use super::usage::{History, MAX_FREQUENCY};
use crate::hash::slot_of;
use crate::hint::prefetch;

const VACANT: u32 = 0;
/// A slot holds a fingerprint, a flag that says whether the key has been missed, and a [`History`].
const FINGERPRINT: u32 = !0 << 21;
const MISSED: u32 = 1 << 20;
const FREQUENCY_SHIFT: u32 = 16;

/// One unknown key in 2,000 matches by chance.
#[inline]
fn fingerprint(hash: u64) -> u32 {
    (hash as u32 & FINGERPRINT).max(1 << FINGERPRINT.trailing_zeros())
}

/// A new ghost overwrites whichever has its slot. So the chance of being remembered fades with
/// each eviction, and has no edge for a loop to fall just beyond.
#[derive(Default)]
pub(super) struct Ghosts(Box<[u32]>);

impl Ghosts {
    /// Whether it has never been [fitted](Self::fit).
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Starts afresh if the table is far from having this many `slots`.
    pub(super) fn fit(&mut self, slots: usize) {
        let slots = slots.max(1);
        if self.0.len() <= slots * 4 / 5 || self.0.len() / 2 > slots {
            self.0 = vec![VACANT; slots].into();
        }
    }

    #[inline]
    pub(super) fn remember(&mut self, hash: u64, history: History) {
        if let Some(slot) = self.0.get_mut(slot_of(hash, self.0.len())) {
            let History { used_at, frequency } = history;
            *slot =
                fingerprint(hash) | u32::from(frequency) << FREQUENCY_SHIFT | u32::from(used_at);
        }
    }

    #[inline]
    fn find(&mut self, hash: u64) -> Option<(History, &mut u32)> {
        let slot = self.0.get_mut(slot_of(hash, self.0.len()))?;
        let history = History {
            used_at: *slot as u16,
            frequency: (*slot >> FREQUENCY_SHIFT) as u8 & MAX_FREQUENCY,
        };
        (*slot & FINGERPRINT == fingerprint(hash)).then_some((history, slot))
    }

    /// Forgets a key, and returns its history if it was remembered.
    #[inline]
    pub(super) fn take(&mut self, hash: u64) -> Option<History> {
        let (history, slot) = self.find(hash)?;
        *slot = VACANT;
        Some(history)
    }

    /// Adds a miss to a key's frequency, unless it is the first: the key's arrival will count for that.
    pub(super) fn note_miss(&mut self, hash: u64) -> Option<History> {
        let (history, slot) = self.find(hash)?;
        let counts = *slot & MISSED != 0 && history.frequency < MAX_FREQUENCY;
        *slot = (*slot | MISSED) + (u32::from(counts) << FREQUENCY_SHIFT);
        Some(history)
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: u64) {
        prefetch(self.0.as_ptr().wrapping_add(slot_of(hash, self.0.len())));
    }

    pub(super) fn memory_bytes(&self) -> usize {
        size_of_val(&*self.0)
    }
}
