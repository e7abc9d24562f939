//! The ordered queries, written once for every type that shows a tree.

use std::borrow::{Borrow, Cow};
use std::cmp::Ordering;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;

use equivalent::Comparable;

use super::{Cursor, Entry, Iter, Side, Tree};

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

/// The gaps at the two ends of some range of keys. The second may come first, if the range is empty.
type Span<'a, K, V, S> = (Cursor<'a, K, V, S>, Cursor<'a, K, V, S>);

impl<K, V, S> Tree<K, V, S> {
    /// Finds the ends of `range`, and shows `searched` each that took a search.
    pub(crate) fn span<Q: Ord + ?Sized>(
        &self,
        range: &impl RangeBounds<Q>,
        searched: impl Fn(&Cursor<'_, K, V, S>),
    ) -> Span<'_, K, V, S>
    where
        K: Borrow<Q>,
    {
        self.span_by(range, |key| self.seek(key), searched)
    }

    /// As [`span`](Self::span), with `seek` to find each bound.
    pub(crate) fn span_by<'a, Q: ?Sized>(
        &'a self,
        range: &impl RangeBounds<Q>,
        seek: impl Fn(&Q) -> Cursor<'a, K, V, S>,
        searched: impl Fn(&Cursor<'_, K, V, S>),
    ) -> Span<'a, K, V, S> {
        let gap = |bound: Bound<&Q>, outwards: Side| {
            let gap = match bound {
                Bound::Included(key) => seek(key).into_gap(outwards),
                Bound::Excluded(key) => seek(key).into_gap(outwards.opposite()),
                Bound::Unbounded => return self.end(outwards),
            };
            searched(&gap);
            gap
        };
        (
            gap(range.start_bound(), Side::Before),
            gap(range.end_bound(), Side::After),
        )
    }

    /// As [`seek`](Self::seek), for a form of the key that cannot be borrowed from it.
    pub(crate) fn seek_comparable<Q>(&self, key: &Q) -> Cursor<'_, K, V, S>
    where
        Q: Comparable<K> + ?Sized,
    {
        self.descend(|node| node.bisect(0, node.len(), |stored| key.compare(stored).reverse()))
    }

    /// The entry with the longest key that `query` starts with. `searched` is shown each search.
    ///
    /// Every prefix of the query sorts at or before the query's floor. So if the floor is not one
    /// itself, they are all prefixes of the part that the two have in common.
    pub(crate) fn longest_prefix(
        &self,
        mut query: &[u8],
        searched: impl Fn(&Cursor<'_, K, V, S>),
    ) -> Option<Entry<'_, K, V, S>>
    where
        K: ByteKey,
    {
        loop {
            let cursor = self.descend(|node| match node.prefix_and_heads() {
                Some((common_prefix, heads)) => node.search_bytes(query, common_prefix, heads),
                None => node.bisect(0, node.len(), |key| key.key_bytes().cmp(query)),
            });
            searched(&cursor);
            let floor = cursor.nearest(Side::Before)?;
            let key = floor.key().key_bytes();
            let common = key.iter().zip(query).take_while(|(a, b)| a == b).count();
            if common == key.len() {
                return Some(floor);
            }
            // The query shrinks even if a faulty `ByteKey` has misled the search.
            query = &query[..common.min(query.len().checked_sub(1)?)];
        }
    }

    /// The entries in `range`. An end that has no bound is not sought until it is needed.
    #[inline]
    pub(crate) fn range<Q: Ord + ?Sized>(
        &self,
        range: &impl RangeBounds<Q>,
        searched: impl Fn(&Cursor<'_, K, V, S>),
    ) -> Iter<'_, K, V, S>
    where
        K: Borrow<Q>,
    {
        let (key, side, towards) = match (range.start_bound(), range.end_bound()) {
            (Bound::Included(key), Bound::Unbounded) => (key, Side::Before, Side::After),
            (Bound::Excluded(key), Bound::Unbounded) => (key, Side::After, Side::After),
            (Bound::Unbounded, Bound::Included(key)) => (key, Side::After, Side::Before),
            (Bound::Unbounded, Bound::Excluded(key)) => (key, Side::Before, Side::Before),
            _ => return Iter::between(self.span(range, searched)),
        };
        let gap = self.seek_to_scan(key, towards).into_gap(side);
        searched(&gap);
        Iter::onwards(self, gap, towards)
    }

    /// The ranks of the keys in `range`.
    pub(crate) fn ranks<Q: Ord + ?Sized>(&self, range: &impl RangeBounds<Q>) -> Range<usize>
    where
        K: Borrow<Q>,
    {
        let (start, end) = self.span(range, |_| ());
        start.rank()..end.rank()
    }

    /// The ranks of the keys that begin with `prefix`.
    pub(crate) fn prefix_ranks(&self, prefix: &[u8]) -> Range<usize>
    where
        K: ByteKey,
    {
        let (start, end) = self.prefix_span(prefix, |_| ());
        start.rank()..end.rank()
    }

    /// Finds the ends of the keys that begin with `prefix`, and shows `searched` both.
    pub(crate) fn prefix_span(
        &self,
        prefix: &[u8],
        searched: impl Fn(&Cursor<'_, K, V, S>),
    ) -> Span<'_, K, V, S>
    where
        K: ByteKey,
    {
        // Keys with the prefix count as greater to find the start, and as less to find the end.
        let gap = |matching: Ordering| {
            let compare = |key: &K| {
                let bytes = key.key_bytes();
                bytes[..prefix.len().min(bytes.len())]
                    .cmp(prefix)
                    .then(matching)
            };
            let gap = self.descend(|node| node.bisect(0, node.len(), compare));
            searched(&gap);
            gap
        };
        (gap(Ordering::Greater), gap(Ordering::Less))
    }
}

/// Gives a type the ordered reading methods. Call it inside an `impl<K, V, S>` of a type that has
///
/// - `fn tree(&self) -> &Tree<K, V, S>`,
/// - `fn neighbour(&self, key: &Q, which: Neighbour) -> Option<(&K, &V)>`, and
/// - `fn credit(&self, at: &Cursor<'_, K, V, S>)`, which is told where each search ended.
macro_rules! ordered_queries {
    () => {
        /// The number of entries. O(1).
        pub fn len(&self) -> usize {
            self.tree().len()
        }

        /// Whether there are no entries. O(1).
        pub fn is_empty(&self) -> bool {
            self.len() == 0
        }

        /// All entries, in key order and from either end. O(log n) to start.
        pub fn iter(&self) -> $crate::treap::Iter<'_, K, V, S> {
            self.tree().iter()
        }

        /// All keys, in order and from either end. O(log n) to start.
        pub fn keys(&self) -> $crate::treap::Keys<'_, K, V, S> {
            $crate::treap::Keys(self.iter())
        }

        /// All values, in the order of their keys and from either end. O(log n) to start.
        pub fn values(&self) -> $crate::treap::Values<'_, K, V, S> {
            $crate::treap::Values(self.iter())
        }

        /// The entries whose keys lie in `range`, in order and from either end. O(log n) to start.
        ///
        /// A backwards range is empty. As with `BTreeMap`, a range of `&str` bounds is written
        /// `range::<str, _>((Included("a"), Excluded("b")))`.
        pub fn range<Q, R>(&self, range: R) -> $crate::treap::Iter<'_, K, V, S>
        where
            K: std::borrow::Borrow<Q>,
            Q: Ord + ?Sized,
            R: std::ops::RangeBounds<Q>,
        {
            self.tree().range(&range, |gap| self.credit(gap))
        }

        /// The entries whose keys begin with `prefix`, in order and from either end. O(log n) to
        /// start.
        pub fn prefix<Q>(&self, prefix: &Q) -> $crate::treap::Iter<'_, K, V, S>
        where
            K: $crate::treap::ByteKey,
            Q: $crate::treap::ByteKey + ?Sized,
        {
            $crate::treap::Iter::between(
                self.tree()
                    .prefix_span(prefix.key_bytes(), |gap| self.credit(gap)),
            )
        }

        /// How many keys lie in `range`. O(log n).
        pub fn range_count<Q, R>(&self, range: R) -> usize
        where
            K: std::borrow::Borrow<Q>,
            Q: Ord + ?Sized,
            R: std::ops::RangeBounds<Q>,
        {
            self.range(range).len()
        }

        /// The [`Summary`](crate::Summary) of the entries whose keys lie in `range`. O(log n).
        pub fn range_summary<Q, R>(&self, range: R) -> S
        where
            K: std::borrow::Borrow<Q>,
            Q: Ord + ?Sized,
            R: std::ops::RangeBounds<Q>,
            S: $crate::treap::Summary<K, V>,
        {
            let (start, end) = self.tree().span(&range, |gap| self.credit(gap));
            start.summary_until(&end)
        }

        /// The entry with the least key. O(log n).
        pub fn first_key_value(&self) -> Option<(&K, &V)> {
            let side = $crate::treap::Side::Before;
            self.nearest_to(&self.tree().end(side), side.opposite())
        }

        /// The entry with the greatest key. O(log n).
        pub fn last_key_value(&self) -> Option<(&K, &V)> {
            let side = $crate::treap::Side::After;
            self.nearest_to(&self.tree().end(side), side.opposite())
        }

        /// The entry with the least key strictly after `key`. O(log n).
        #[inline]
        pub fn successor<Q>(&self, key: &Q) -> Option<(&K, &V)>
        where
            K: std::borrow::Borrow<Q>,
            Q: Ord + ?Sized,
        {
            self.neighbour(key, $crate::treap::Neighbour::Successor)
        }

        /// The entry with the greatest key strictly before `key`. O(log n).
        #[inline]
        pub fn predecessor<Q>(&self, key: &Q) -> Option<(&K, &V)>
        where
            K: std::borrow::Borrow<Q>,
            Q: Ord + ?Sized,
        {
            self.neighbour(key, $crate::treap::Neighbour::Predecessor)
        }

        /// The entry with the least key at or after `key`. O(log n).
        #[inline]
        pub fn ceiling<Q>(&self, key: &Q) -> Option<(&K, &V)>
        where
            K: std::borrow::Borrow<Q>,
            Q: Ord + ?Sized,
        {
            self.neighbour(key, $crate::treap::Neighbour::Ceiling)
        }

        /// The entry with the greatest key at or before `key`. O(log n).
        #[inline]
        pub fn floor<Q>(&self, key: &Q) -> Option<(&K, &V)>
        where
            K: std::borrow::Borrow<Q>,
            Q: Ord + ?Sized,
        {
            self.neighbour(key, $crate::treap::Neighbour::Floor)
        }

        /// The entry that has `index` smaller keys before it. O(log n), with no comparisons.
        pub fn select(&self, index: usize) -> Option<(&K, &V)> {
            self.nearest_to(&self.tree().seek_rank(index), $crate::treap::Side::After)
        }

        /// How many keys are smaller than `key`, which need not be present. O(log n).
        pub fn rank<Q>(&self, key: &Q) -> usize
        where
            K: std::borrow::Borrow<Q>,
            Q: Ord + ?Sized,
        {
            let cursor = self.tree().seek(key);
            self.credit(&cursor);
            cursor.rank()
        }

        #[inline]
        fn nearest_to<'a>(
            &self,
            cursor: &$crate::treap::Cursor<'a, K, V, S>,
            side: $crate::treap::Side,
        ) -> Option<(&'a K, &'a V)> {
            self.credit(cursor);
            cursor.nearest(side).map($crate::treap::Entry::key_value)
        }
    };
}
pub(crate) use ordered_queries;
