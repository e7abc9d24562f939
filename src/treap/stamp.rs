//! Stamps tell which parts of a tree have been written since an earlier version of it.
//!
//! Each write gives its entry the next stamp. A node's stamp is no earlier than that of any entry in
//! its subtree, and reshaping makes no new ones. So a subtree with an early stamp holds only entries
//! that the earlier version has, even if the two share no node.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A count of writes, in the five bytes that a node's header has to spare.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Stamp([u8; 5]);

impl Stamp {
    /// Where the count stops. From then on stamps tell nothing.
    const LAST: u64 = (1 << 40) - 1;

    #[inline]
    fn new(writes: u64) -> Self {
        let [bytes @ .., _, _, _] = writes.min(Self::LAST).to_le_bytes();
        Self(bytes)
    }

    #[inline]
    fn writes(self) -> u64 {
        let [low @ .., high] = self.0;
        u64::from(u32::from_le_bytes(low)) | u64::from(high) << 32
    }

    #[inline]
    pub(super) fn is_after(self, other: Self) -> bool {
        self.writes() > other.writes()
    }

    #[inline]
    pub(super) fn latest(self, other: Self) -> Self {
        Self::new(self.writes().max(other.writes()))
    }
}

/// Gives out the stamps of one tree. It is cloned with the tree, and of two clones that are both
/// written to, one must be dropped before they can be compared, as an abandoned draft is.
#[derive(Clone, Copy)]
pub(crate) struct WriteClock {
    /// Shared by the versions that descend from one loaded tree, and by no others.
    lineage: u64,
    now: Stamp,
}

impl WriteClock {
    pub(crate) fn start() -> Self {
        static LINEAGES: AtomicU64 = AtomicU64::new(0);
        Self {
            // Relaxed: only that each number is different matters.
            lineage: LINEAGES.fetch_add(1, Relaxed),
            now: Stamp::default(),
        }
    }

    /// The stamp for the next entry that is written.
    #[inline]
    pub(crate) fn tick(&mut self) -> Stamp {
        self.now = Stamp::new(self.now.writes() + 1);
        self.now
    }

    /// What both clocks read, if their stamps can be compared.
    pub(super) fn readings(self, other: Self) -> Option<[Stamp; 2]> {
        let is_running = |clock: Self| clock.now.writes() < Stamp::LAST;
        (self.lineage == other.lineage && is_running(self) && is_running(other))
            .then_some([self.now, other.now])
    }
}
