//! Places between keys. With these, a range with any kind of bound is just "from here to there".

use std::ops::{Bound, RangeBounds};

/// The start and the end of a range in a [`RangeMap`](crate::RangeMap).
pub(super) type Bounds<'a, K> = (Bound<&'a K>, Bound<&'a K>);

/// Which side of its key a cut is on.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum CutSide {
    Below,
    Above,
}

/// A place between keys. The derived order is that of the places.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Cut<K> {
    BelowAll,
    Beside(K, CutSide),
    AboveAll,
}

impl<K> Cut<K> {
    #[inline]
    pub(super) fn as_ref(&self) -> Cut<&K> {
        match self {
            Self::BelowAll => Cut::BelowAll,
            Self::Beside(key, side) => Cut::Beside(key, *side),
            Self::AboveAll => Cut::AboveAll,
        }
    }
}

impl<'a, K> Cut<&'a K> {
    /// Where `range` starts and ends.
    pub(super) fn around(range: &'a impl RangeBounds<K>) -> (Self, Self) {
        Self::from_bounds((range.start_bound(), range.end_bound()))
    }

    pub(super) fn from_bounds((start, end): Bounds<'a, K>) -> (Self, Self) {
        let start = match start {
            Bound::Unbounded => Self::BelowAll,
            Bound::Included(key) => Self::Beside(key, CutSide::Below),
            Bound::Excluded(key) => Self::Beside(key, CutSide::Above),
        };
        let end = match end {
            Bound::Unbounded => Self::AboveAll,
            Bound::Included(key) => Self::Beside(key, CutSide::Above),
            Bound::Excluded(key) => Self::Beside(key, CutSide::Below),
        };
        (start, end)
    }

    /// The bounds of the range from this cut to `end`, which is later.
    #[inline]
    pub(super) fn bounds_to(self, end: Self) -> Bounds<'a, K> {
        let bound = |cut, closed| match cut {
            Self::Beside(key, side) if side == closed => Bound::Included(key),
            Self::Beside(key, _) => Bound::Excluded(key),
            Self::BelowAll | Self::AboveAll => Bound::Unbounded,
        };
        (bound(self, CutSide::Below), bound(end, CutSide::Above))
    }

    pub(super) fn key(self) -> Option<&'a K> {
        match self {
            Self::Beside(key, _) => Some(key),
            Self::BelowAll | Self::AboveAll => None,
        }
    }

    pub(super) fn cloned(self) -> Cut<K>
    where
        K: Clone,
    {
        match self {
            Self::BelowAll => Cut::BelowAll,
            Self::Beside(key, side) => Cut::Beside(key.clone(), side),
            Self::AboveAll => Cut::AboveAll,
        }
    }
}
