//! Ranges and prefixes of keys.

use std::borrow::{Borrow, Cow};
use std::cmp::Ordering;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use super::search::Found;
use super::{Cursor, Entry, Iter, Neighbour, Node, Tree};

/// A key that sorts as its bytes, so that keys with one prefix lie together.
///
/// The standard strings and byte strings have it, and so do `Bytes` and `SmolStr`, with the features
/// `bytes` and `smol_str`. Implement it for a wrapper of your own to use the `prefix` methods. If
/// `Ord` disagrees with the order of the bytes, they give wrong answers, but nothing worse.
///
/// # Examples
///
/// ```
/// #[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
/// struct Topic(String);
///
/// impl hotroot::ByteKey for Topic {
///     fn key_bytes(&self) -> &[u8] {
///         self.0.as_bytes()
///     }
/// }
///
/// let readers = hotroot::AdaptiveMap::from([(Topic("orders.eu".into()), 3)]);
/// assert_eq!(readers.view().prefix("orders.").count(), 1);
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not known to sort as its bytes, so it has no prefixes",
    note = "use a `range` method, implement `hotroot::ByteKey` for your key, or turn on hotroot's feature `bytes` or `smol_str`"
)]
pub trait ByteKey {
    /// The bytes by which this key sorts. It should take constant time.
    fn key_bytes(&self) -> &[u8];
}

macro_rules! byte_keys {
    ($([$($generics:tt)*] $type:ty: |$key:ident| $bytes:expr;)+) => {$(
        impl<$($generics)*> ByteKey for $type {
            fn key_bytes(&self) -> &[u8] {
                let $key = self;
                $bytes
            }
        }
    )+};
}
byte_keys! {
    [] str: |key| key.as_bytes();
    [] String: |key| key.as_bytes();
    [] [u8]: |key| key;
    [] Vec<u8>: |key| key;
    [const N: usize] [u8; N]: |key| key;
    [T: ByteKey + ?Sized] &T: |key| T::key_bytes(key);
    [T: ByteKey + ?Sized] Box<T>: |key| T::key_bytes(key);
    [T: ByteKey + ?Sized] Arc<T>: |key| T::key_bytes(key);
    [T: ByteKey + ToOwned + ?Sized] Cow<'_, T>: |key| T::key_bytes(key);
}

#[cfg(feature = "bytes")]
byte_keys! { [] bytes::Bytes: |key| key; }
#[cfg(feature = "smol_str")]
byte_keys! { [] smol_str::SmolStr: |key| key.as_bytes(); }

impl<K, V, S> Tree<K, V, S> {
    /// The entries in `range`. `searched` is shown where the search for each bound ended.
    #[inline(always)]
    pub(crate) fn range<'a, Q: Ord + ?Sized>(
        &'a self,
        range: &impl RangeBounds<Q>,
        searched: impl Fn(&Cursor<'a, K, V, S>),
    ) -> Iter<'a, K, V, S>
    where
        K: Borrow<Q>,
    {
        self.range_by(
            (range.start_bound(), range.end_bound()),
            |node, key| node.search(key),
            searched,
        )
    }

    /// As [`range`](Self::range), with `search` to find a bound in a node.
    #[inline]
    pub(crate) fn range_by<'a, B: Copy>(
        &'a self,
        (start, end): (Bound<B>, Bound<B>),
        search: impl Fn(Node<'a, K, V, S>, B) -> Found,
        searched: impl Fn(&Cursor<'a, K, V, S>),
    ) -> Iter<'a, K, V, S> {
        let from = match start {
            Bound::Unbounded => Cursor::at_rank(0),
            Bound::Included(key) | Bound::Excluded(key) => {
                let cursor = self.seek_by(|node| search(node, key));
                searched(&cursor);
                cursor
            }
        };
        let to = match end {
            Bound::Unbounded => Cursor::at_rank(self.len()),
            Bound::Included(key) | Bound::Excluded(key) => {
                let cursor = self.seek_after(&from, |node| search(node, key));
                searched(&cursor);
                cursor
            }
        };
        let is_included = |bound| matches!(bound, Bound::Included(_));
        Iter::between(self, &(from, is_included(start)), &(to, is_included(end)))
    }

    /// Finds a key that is likely to come soon after `near`. A short range ends under the last node of
    /// its start's search, or under that node's parent, so the search begins at the root only if not.
    /// For a key before `near`, it gives some place that is not after `near`.
    #[inline(always)]
    fn seek_after<'a>(
        &'a self,
        near: &Cursor<'a, K, V, S>,
        search: impl Fn(Node<'a, K, V, S>) -> Found,
    ) -> Cursor<'a, K, V, S> {
        let ancestors = [near.last, near.parent]
            .into_iter()
            .flatten()
            .map(|frame| (frame.node, frame.base));
        for (node, base) in ancestors.chain(self.root().map(|root| (root, 0))) {
            let found = search(node);
            if found != Err(node.len()) || self.root().is_some_and(|root| root.is_same(node)) {
                return Cursor::descend((node, base), found, search);
            }
        }
        Cursor::at_rank(0)
    }

    /// The entries whose keys begin with `prefix`. `searched` is shown where both searches ended.
    pub(crate) fn prefix<'a>(
        &'a self,
        prefix: &[u8],
        searched: impl Fn(&Cursor<'a, K, V, S>),
    ) -> Iter<'a, K, V, S>
    where
        K: ByteKey,
    {
        // The range runs from the prefix itself to the first key that is greater and does not have it.
        let search = |node: Node<'a, K, V, S>, is_end: bool| {
            if !is_end {
                return node.search_bytes(prefix, K::key_bytes);
            }
            node.search_by(|key| {
                let bytes = key.key_bytes();
                bytes[..prefix.len().min(bytes.len())]
                    .cmp(prefix)
                    .then(Ordering::Less)
            })
        };
        self.range_by(
            (Bound::Included(false), Bound::Excluded(true)),
            search,
            searched,
        )
    }

    /// The entry with the longest key that `query` starts with. `searched` is shown each search.
    ///
    /// Every prefix of the query sorts at or before the query's floor. So if the floor is not one
    /// itself, they are all prefixes of the part that the two have in common.
    pub(crate) fn longest_prefix<'a>(
        &'a self,
        mut query: &[u8],
        searched: impl Fn(&Cursor<'a, K, V, S>),
    ) -> Option<Entry<'a, K, V, S>>
    where
        K: ByteKey,
    {
        loop {
            let cursor = self.seek_by(|node| node.search_bytes(query, K::key_bytes));
            searched(&cursor);
            let floor = self.beside(&cursor, Neighbour::Floor)?;
            let key = floor.key().key_bytes();
            let common = key.iter().zip(query).take_while(|(a, b)| a == b).count();
            if common == key.len() {
                return Some(floor);
            }
            // The query shrinks even if a faulty `ByteKey` has misled the search.
            query = &query[..common.min(query.len().checked_sub(1)?)];
        }
    }
}
