//! Places between keys. With these, a range with any kind of bound is just "from here to there".

use std::any::Any;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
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

/// Whether any key can lie between two cuts.
///
/// Nothing lies between 4 and 5, or below `0u8`. Of a type that is not known to go in steps, we must
/// assume that something lies between any two keys, and beyond each.
pub(super) fn encloses_a_key<K: Ord + 'static>(start: Cut<&K>, end: Cut<&K>) -> bool {
    macro_rules! none_among {
        ($($type:ty),+) => { $(is_known_to_be_empty::<K, $type>(start, end))||+ };
    }
    start < end
        && !(none_among!(
            u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize
        ) || none_among!(char, Ipv4Addr, Ipv6Addr, IpAddr))
}

/// Whether `K` is `T`, and the first key after `start` is past `end`.
#[inline]
fn is_known_to_be_empty<K: 'static, T: Discrete>(start: Cut<&K>, end: Cut<&K>) -> bool {
    let cast = |cut: Cut<&K>| match cut {
        Cut::Beside(key, side) => Some(Cut::Beside(*(key as &dyn Any).downcast_ref::<T>()?, side)),
        Cut::BelowAll => Some(Cut::BelowAll),
        Cut::AboveAll => Some(Cut::AboveAll),
    };
    cast(start).zip(cast(end)).is_some_and(|(start, end)| {
        let first = match start {
            Cut::BelowAll => Some(T::LEAST),
            Cut::Beside(key, CutSide::Below) => Some(key),
            Cut::Beside(key, CutSide::Above) => key.successor(),
            Cut::AboveAll => None,
        };
        first.is_none_or(|first| Cut::Beside(first, CutSide::Above) > end)
    })
}

/// A key type that goes in steps.
trait Discrete: Copy + Ord + 'static {
    const LEAST: Self;
    fn successor(self) -> Option<Self>;
}

macro_rules! discrete {
    ($($type:ty),+: $least:expr, |$key:ident| $successor:expr) => {$(
        impl Discrete for $type {
            const LEAST: Self = $least;

            fn successor(self) -> Option<Self> {
                let $key = self;
                $successor
            }
        }
    )+};
}
discrete!(u8, u16, u32, u64, u128, usize: 0, |key| key.checked_add(1));
discrete!(i8, i16, i32, i64, i128, isize: Self::MIN, |key| key.checked_add(1));
discrete!(char: char::MIN, |key| (key..=char::MAX).nth(1));
discrete!(Ipv4Addr, Ipv6Addr: Self::UNSPECIFIED, |key| key.to_bits().successor().map(Self::from_bits));
discrete!(IpAddr: Self::V4(Ipv4Addr::LEAST), |key| match key {
    Self::V4(key) => Some(key.successor().map_or(Self::V6(Ipv6Addr::LEAST), Self::V4)),
    Self::V6(key) => key.successor().map(Self::V6),
});
