//! Searches by a form of the key that `Borrow` cannot express.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::ops::RangeBounds;

use equivalent::{Comparable, Equivalent};

use super::View;
use super::read::{Compared, Query};
use crate::treap::{Iter, Neighbour};

/// A borrowed form of a key that is a pair, for the `_equivalent` methods of a [`View`].
///
/// For a key of any other shape, implement [`Equivalent`] and [`Comparable`] for a type of your own, and
/// `Hash` as the key has it.
///
/// # Examples
///
/// ```
/// use hotroot::{AdaptiveMap, PairRef};
///
/// let pools = AdaptiveMap::from([(("db".to_owned(), 5432), "primary")]);
/// assert_eq!(pools.view().get_equivalent(&PairRef("db", &5432)), Some(&"primary"));
/// ```
#[derive(Debug)]
pub struct PairRef<'a, A: ?Sized, B: ?Sized>(pub &'a A, pub &'a B);

impl<A: ?Sized, B: ?Sized> Clone for PairRef<'_, A, B> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<A: ?Sized, B: ?Sized> Copy for PairRef<'_, A, B> {}

/// It hashes as the pair does.
impl<A: Hash + ?Sized, B: Hash + ?Sized> Hash for PairRef<'_, A, B> {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.0, self.1).hash(state);
    }
}

impl<A, B, First, Second> Equivalent<(First, Second)> for PairRef<'_, A, B>
where
    A: Eq + ?Sized,
    B: Eq + ?Sized,
    First: Borrow<A>,
    Second: Borrow<B>,
{
    fn equivalent(&self, key: &(First, Second)) -> bool {
        (self.0, self.1) == (key.0.borrow(), key.1.borrow())
    }
}

impl<A, B, First, Second> Comparable<(First, Second)> for PairRef<'_, A, B>
where
    A: Ord + ?Sized,
    B: Ord + ?Sized,
    First: Borrow<A>,
    Second: Borrow<B>,
{
    fn compare(&self, key: &(First, Second)) -> Ordering {
        (self.0, self.1).cmp(&(key.0.borrow(), key.1.borrow()))
    }
}

/// Searches by any type that is [`Comparable`] with the key, such as a [`PairRef`]. It must sort as
/// the keys do.
impl<K: Hash, V, S> View<K, V, S> {
    /// As [`get`](Self::get). The front answers if `key` hashes as the stored key does, and otherwise
    /// the tree.
    ///
    /// # Examples
    ///
    /// ```
    /// # use hotroot::{AdaptiveMap, PairRef};
    /// let files = AdaptiveMap::from([(("a.txt".to_owned(), 1), "draft")]);
    /// assert_eq!(files.view().get_equivalent(&PairRef("a.txt", &1)), Some(&"draft"));
    /// assert_eq!(files.view().get_equivalent(&PairRef("a.txt", &2)), None);
    /// ```
    #[inline]
    pub fn get_equivalent<Q: Comparable<K> + Hash + ?Sized>(&self, key: &Q) -> Option<&V> {
        self.0.get_key_value(Compared(key)).map(|(_, value)| value)
    }

    /// As [`floor`](Self::floor).
    ///
    /// # Examples
    ///
    /// ```
    /// # use hotroot::{AdaptiveMap, PairRef};
    /// let files = AdaptiveMap::from([(("a.txt".to_owned(), 1), "draft"), (("a.txt".to_owned(), 7), "final")]);
    /// assert_eq!(files.view().floor_equivalent(&PairRef("a.txt", &5)).unwrap().1, &"draft");
    /// ```
    pub fn floor_equivalent<Q: Comparable<K> + ?Sized>(&self, key: &Q) -> Option<(&K, &V)> {
        self.0.neighbour(Compared(key), Neighbour::Floor)
    }

    /// As [`ceiling`](Self::ceiling).
    ///
    /// # Examples
    ///
    /// ```
    /// # use hotroot::{AdaptiveMap, PairRef};
    /// let files = AdaptiveMap::from([(("a.txt".to_owned(), 1), "draft"), (("a.txt".to_owned(), 7), "final")]);
    /// assert_eq!(files.view().ceiling_equivalent(&PairRef("a.txt", &5)).unwrap().1, &"final");
    /// ```
    pub fn ceiling_equivalent<Q: Comparable<K> + ?Sized>(&self, key: &Q) -> Option<(&K, &V)> {
        self.0.neighbour(Compared(key), Neighbour::Ceiling)
    }

    /// As [`range`](Self::range).
    ///
    /// # Examples
    ///
    /// ```
    /// # use hotroot::{AdaptiveMap, PairRef};
    /// let files = AdaptiveMap::from([(("a.txt".to_owned(), 1), "draft"), (("b.txt".to_owned(), 1), "notes")]);
    /// let versions = PairRef("a.txt", &0)..=PairRef("a.txt", &u32::MAX);
    /// assert_eq!(files.view().range_equivalent(versions).count(), 1);
    /// ```
    pub fn range_equivalent<Q, R>(&self, range: R) -> Iter<'_, K, V, S>
    where
        Q: Comparable<K> + ?Sized,
        R: RangeBounds<Q>,
    {
        let bounds = (range.start_bound(), range.end_bound());
        self.tree().range_by(
            bounds,
            |node, key| Compared(key).search(node),
            |gap| self.credit(gap),
        )
    }
}
