//! Finding a key: within a node, down the tree, and many at once.

use std::borrow::Borrow;
use std::cmp::Ordering;

use super::kinds::{bytes_of, cast, is_bytes};
use super::simd::{Lane, count_below};
use super::{Entry, Node, PackedPath, Tree};
use crate::hint::prefetch;

/// The first eight bytes, padded with zeros, as a number. Of two byte strings, the lesser never
/// has the greater head.
#[inline]
pub(super) fn head_of(bytes: &[u8]) -> u64 {
    match bytes.first_chunk() {
        Some(head) => u64::from_be_bytes(*head),
        None => (bytes.iter().zip((0..8).rev())).fold(0, |head, (&byte, place)| {
            head | u64::from(byte) << (8 * place)
        }),
    }
}

#[inline(always)]
fn search_lanes<T: Lane>(keys: &[T], needle: T) -> Result<usize, usize> {
    let index = count_below(keys, needle);
    if keys.get(index) == Some(&needle) {
        Ok(index)
    } else {
        Err(index)
    }
}

impl<K, V, S> Node<K, V, S> {
    /// The index of the entry for `key`, or else of the child that would hold it.
    #[inline(always)]
    pub(crate) fn search<Q: Ord + ?Sized>(&self, key: &Q) -> Result<usize, usize>
    where
        K: Borrow<Q>,
    {
        if let Some(keys) = self.inline_keys() {
            macro_rules! try_lanes {
                ($($int:ty),+) => {$(
                    if const { size_of::<K>() == size_of::<$int>() }
                        && let Some(keys) = cast::<[K], [$int]>(keys)
                        && let Some(needle) = cast::<Q, $int>(key)
                    {
                        return search_lanes(keys, *needle);
                    }
                )+};
            }
            try_lanes!(u64, u32, usize, i64, i32, isize);
            return keys.binary_search_by(|stored| stored.borrow().cmp(key));
        }
        if is_bytes::<K>()
            && let Some(bytes) = bytes_of(key)
            && let Some((common_prefix, heads)) = self.prefix_and_heads()
        {
            return self.search_bytes(bytes, common_prefix, heads);
        }
        self.bisect(0, self.len(), |stored| stored.borrow().cmp(key))
    }

    /// Visits a stored key only if its head ties with that of `key`.
    #[inline]
    pub(super) fn search_bytes(
        &self,
        key: &[u8],
        common_prefix: &[u8],
        heads: &[u64],
    ) -> Result<usize, usize> {
        let (start, rest) = key.split_at(common_prefix.len().min(key.len()));
        match start.cmp(common_prefix) {
            Ordering::Less => return Err(0),
            Ordering::Greater => return Err(heads.len()),
            Ordering::Equal => {}
        }
        let head = head_of(rest);
        let first = search_lanes(heads, head)?;
        let ties = heads[first..]
            .iter()
            .take_while(|other| **other == head)
            .count();
        self.bisect(first, first + ties, |stored| {
            bytes_of(stored).unwrap_or_default().cmp(key)
        })
    }

    /// A binary search that stops at a match, as each comparison may be dear.
    #[inline]
    pub(super) fn bisect(
        &self,
        mut start: usize,
        mut end: usize,
        mut compare: impl FnMut(&K) -> Ordering,
    ) -> Result<usize, usize> {
        while start < end {
            let middle = start.midpoint(end);
            match compare(self.entry(middle).key()) {
                Ordering::Less => start = middle + 1,
                Ordering::Greater => end = middle,
                Ordering::Equal => return Ok(middle),
            }
        }
        Err(start)
    }
}

impl<K, V, S> Tree<K, V, S> {
    /// The entry for `key`, and the way to it.
    #[inline]
    pub(crate) fn find<Q: Ord + ?Sized>(&self, key: &Q) -> Option<(Entry<'_, K, V, S>, PackedPath)>
    where
        K: Borrow<Q>,
    {
        let (mut node, mut path) = (self.root()?, PackedPath::ROOT);
        loop {
            match node.search(key) {
                Ok(index) => return Some((node.entry(index), path.then(index))),
                Err(index) => {
                    (node, path) = (node.child(index)?, path.then(index));
                    node.prefetch();
                }
            }
        }
    }

    /// Finds up to `N` keys together, a level at a time, so that their cache misses overlap.
    /// Calls `found` with the number that came with each that is present.
    #[inline]
    pub(crate) fn find_many<'a, 'q, Q: Ord + ?Sized + 'q, const N: usize>(
        &'a self,
        keys: impl Iterator<Item = (usize, &'q Q)>,
        mut found: impl FnMut(usize, Entry<'a, K, V, S>, PackedPath),
    ) where
        K: Borrow<Q>,
    {
        let Some(root) = self.root() else { return };
        let mut searches: smallvec::SmallVec<[_; N]> = keys
            .map(|(position, key)| (position, key, root, PackedPath::ROOT))
            .collect();
        while !searches.is_empty() {
            let searching = searches.as_mut_slice();
            let mut kept = 0;
            for current in 0..searching.len() {
                let (position, key, node, path) = searching[current];
                match node.search(key) {
                    Ok(index) => {
                        let entry = node.entry(index);
                        prefetch(entry.value());
                        found(position, entry, path.then(index));
                    }
                    Err(index) => {
                        if let Some(child) = node.child(index) {
                            searching[kept] = (position, key, child, path.then(index));
                            kept += 1;
                        }
                    }
                }
            }
            searches.truncate(kept);
            // A prefetch holds up what follows until its page is found. With nothing between them,
            // those waits overlap.
            searches
                .iter()
                .for_each(|(_, _, node, _)| node.prefetch_header());
            searches.iter().for_each(|(_, _, node, _)| node.prefetch());
        }
    }
}
