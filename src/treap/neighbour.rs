//! The nearest entry to a key, found in one descent that keeps no path.

use std::borrow::Borrow;
use std::hint::select_unpredictable;

use super::{Cursor, Entry, Side, Tree};

/// Which entry near a key is wanted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Neighbour {
    Floor,
    Ceiling,
    Predecessor,
    Successor,
}

impl Neighbour {
    #[inline(always)]
    pub(crate) fn side(self) -> Side {
        match self {
            Self::Floor | Self::Predecessor => Side::Before,
            Self::Ceiling | Self::Successor => Side::After,
        }
    }

    /// Whether the key itself will do.
    #[inline(always)]
    pub(crate) fn is_inclusive(self) -> bool {
        matches!(self, Self::Floor | Self::Ceiling)
    }
}

impl<K, V, S> Tree<K, V, S> {
    #[inline(always)]
    pub(crate) fn neighbour<Q: Ord + ?Sized>(
        &self,
        key: &Q,
        which: Neighbour,
    ) -> Option<Entry<'_, K, V, S>>
    where
        K: Borrow<Q>,
    {
        let mut node = self.root()?;
        // An index past the end stands for none.
        let mut nearest = (node, usize::MAX);
        loop {
            let child = match node.search(key) {
                Ok(index) if which.is_inclusive() => return Some(node.entry(index)),
                Ok(index) => index + usize::from(which.side() == Side::After),
                Err(index) => index,
            };
            let beside = child.wrapping_sub(usize::from(which.side() == Side::Before));
            nearest = select_unpredictable(beside < node.len(), (node, beside), nearest);
            let Some(below) = node.child(child) else {
                let (node, index) = nearest;
                return (index < node.len()).then(|| node.entry(index));
            };
            below.prefetch();
            node = below;
        }
    }

    /// Where the search for a [`neighbour`](Self::neighbour) ends: on it, or in the gap beside it.
    pub(crate) fn seek_neighbour<Q: Ord + ?Sized>(
        &self,
        key: &Q,
        which: Neighbour,
    ) -> Cursor<'_, K, V, S>
    where
        K: Borrow<Q>,
    {
        let cursor = self.seek(key);
        if which.is_inclusive() {
            cursor
        } else {
            cursor.into_gap(which.side())
        }
    }
}
