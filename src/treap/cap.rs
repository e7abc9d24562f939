//! Keeps nodes narrow: one that is overfull promotes its middle entry to the next level.
//!
//! Left to chance, widths are geometric, and a search is likelier to land in a wide node than in a
//! narrow one. Where priorities are distinct, as in the paper's treap, no node is ever overfull.

use super::{Side, Summary, Tree};

/// The most entries that an edit leaves in one node.
pub(super) const MAX_WIDTH: usize = 32;
/// The most that a bulk build does, which leaves room for a few more.
pub(super) const BULK_WIDTH: usize = 28;

impl<K, V, S: Summary<K, V>> Tree<K, V, S> {
    /// Splits the overfull nodes on the way to the gap before `rank`.
    #[cold]
    pub(super) fn cap_widths(&mut self, rank: usize) {
        loop {
            let gap = self.seek_rank(rank).into_gap(Side::Before);
            let overfull = gap
                .frames()
                .iter()
                .rposition(|(node, _)| node.len() > MAX_WIDTH);
            let Some(depth) = overfull else { return };
            let node = gap.frames()[depth].0;
            let Some(priority) = node.priority().promoted() else {
                return;
            };
            let edit = gap.onto_entry(depth, node.len() / 2).raise(priority);
            self.attach(edit);
        }
    }
}
