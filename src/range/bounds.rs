//! Arithmetic on ranges with any kind of bound. All of it rests on [`holds_a_key`].

use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::RangeBounds;
use std::sync::Arc;

use super::steps::is_known_to_be_empty;
use crate::unwind::Contained;

/// The start and the end of a range.
pub(super) type Bounds<'a, K> = (Bound<&'a K>, Bound<&'a K>);

/// The user's function from a key to the next.
pub(super) type Successor<K> = Arc<Contained<Box<dyn Fn(&K) -> Option<K> + Send + Sync>>>;

pub(super) fn bounds_of<K>(range: &impl RangeBounds<K>) -> Bounds<'_, K> {
    (range.start_bound(), range.end_bound())
}

pub(super) fn key_of<K>(bound: Bound<K>) -> Option<K> {
    match bound {
        Included(key) | Excluded(key) => Some(key),
        Unbounded => None,
    }
}

/// The end of what comes before a start, or the start of what comes after an end.
pub(super) fn flip<K>(bound: Bound<K>) -> Option<Bound<K>> {
    match bound {
        Included(key) => Some(Excluded(key)),
        Excluded(key) => Some(Included(key)),
        Unbounded => None,
    }
}

/// Whether any key can lie within these bounds.
///
/// Nothing lies between 4 and 5, or below `0u8`. Of a type that is not known to go in steps, we must
/// assume that something lies between any two keys, and beyond each.
pub(super) fn holds_a_key<K: Ord + 'static>(
    (start, end): Bounds<'_, K>,
    successor: Option<&Successor<K>>,
) -> bool {
    match (start, end, successor) {
        (Included(low), Included(high), _) => low <= high,
        (Included(low) | Excluded(low), Included(high) | Excluded(high), _) if low >= high => false,
        (Included(_), _, _) | (_, Included(_), _) => true,
        (Excluded(low), _, Some(successor)) => {
            successor(low).is_some_and(|next| key_of(end).is_none_or(|high| next < *high))
        }
        _ => !is_known_to_be_empty([start, end].map(|bound| key_of(bound).map(|key| key as _))),
    }
}

/// The parts of `old` before and after `new`, which overlaps it. A part that holds no key is `None`.
pub(super) fn remnants<'a, K: Ord + 'static>(
    old: Bounds<'a, K>,
    new: Bounds<'a, K>,
    successor: Option<&Successor<K>>,
) -> [Option<Bounds<'a, K>>; 2] {
    let head = flip(new.0).map(|end| (old.0, end));
    let tail = flip(new.1).map(|start| (start, old.1));
    [head, tail].map(|part| part.filter(|&part| holds_a_key(part, successor)))
}
