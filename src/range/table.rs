//! How ranges are kept in a map.
//!
//! A range is filed under the key that it starts at, with its end and its value in one allocation.
//! So a lookup is a `floor` among the user's own keys, and then one comparison. Every stored range
//! holds a key, and no two hold the same one.

use std::collections::BTreeMap;
use std::hash::Hash;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::RangeBounds;
use std::sync::Arc;

use super::bounds::{Bounds, Successor, bounds_of, holds_a_key, key_of, remnants};
use super::count::Count;
use crate::engine::Draft;
use crate::map::{Attachment, MapTable};
use crate::unwind::{Contained, contain};

pub(super) type RangeTable<K, V> = MapTable<K, Starts<K, V>, Count>;

/// A range and its value, as users see them.
pub(super) type RangeValue<'a, K, V> = (Bounds<'a, K>, &'a V);

/// The end and the value of a range. Its start is the key that it is filed under.
#[derive(Clone, PartialEq)]
pub(crate) struct Extent<K, V> {
    end: Bound<K>,
    value: V,
}

impl<K, V> Extent<K, V> {
    pub(super) fn new(end: Bound<K>, value: V) -> Self {
        Self { end, value }
    }

    #[inline]
    pub(super) fn with_start<'a>(&'a self, start: Bound<&'a K>) -> RangeValue<'a, K, V> {
        ((start, self.end.as_ref()), &self.value)
    }
}

/// Drops the key apart from the value: if both panicked in one destructor, the process would abort.
impl<K, V> Drop for Extent<K, V> {
    fn drop(&mut self) {
        contain(|| drop(std::mem::replace(&mut self.end, Unbounded)));
    }
}

/// The ranges that start at one key.
pub(crate) enum Starts<K, V> {
    /// One that includes the key.
    Closed(Extent<K, V>),
    /// One that excludes it.
    Open(Extent<K, V>),
    /// A closed one, which holds that key alone, and an open one.
    Both(Box<[Contained<Extent<K, V>>; 2]>),
}

impl<K, V> Starts<K, V> {
    pub(super) fn new(closed: Option<Extent<K, V>>, open: Option<Extent<K, V>>) -> Option<Self> {
        Some(match (closed, open) {
            (Some(closed), Some(open)) => Self::Both(Box::new([closed, open].map(Contained::new))),
            (Some(closed), None) => Self::Closed(closed),
            (None, open) => Self::Open(open?),
        })
    }

    /// The closed one and the open one.
    #[inline]
    pub(super) fn extents(&self) -> [Option<&Extent<K, V>>; 2] {
        match self {
            Self::Closed(closed) => [Some(closed), None],
            Self::Open(open) => [None, Some(open)],
            Self::Both(both) => [Some(&both[0]), Some(&both[1])],
        }
    }

    /// The closed one and the open one, given the key that they are filed under.
    #[inline]
    pub(super) fn ranges<'a>(&'a self, key: &'a K) -> [Option<RangeValue<'a, K, V>>; 2] {
        let [closed, open] = self.extents();
        [
            closed.map(|closed| closed.with_start(Included(key))),
            open.map(|open| open.with_start(Excluded(key))),
        ]
    }
}

impl<K: PartialEq, V: PartialEq> PartialEq for Starts<K, V> {
    fn eq(&self, other: &Self) -> bool {
        self.extents() == other.extents()
    }
}

/// What has no key to be filed under. It is the table's attachment, and most tables have none.
pub(super) struct Unkeyed<K, V> {
    /// The range that has no start.
    pub(super) unbounded: Option<Contained<Extent<K, V>>>,
    /// The function that the builder was given. It is kept here so that a view can call it.
    pub(super) successor: Option<Successor<K>>,
}

pub(super) fn attachment<K: Send + Sync + 'static, V: Send + Sync + 'static>(
    unbounded: Option<Extent<K, V>>,
    successor: Option<Successor<K>>,
) -> Attachment {
    let unbounded = unbounded.map(Contained::new);
    (unbounded.is_some() || successor.is_some()).then(|| {
        Arc::new(Unkeyed {
            unbounded,
            successor,
        }) as _
    })
}

/// Fills an empty draft as inserting each of `ranges` in turn would.
pub(super) fn load<K, V>(
    ranges: impl IntoIterator<Item = (impl RangeBounds<K>, V)>,
    successor: Option<Successor<K>>,
    mut draft: Draft<'_, RangeTable<K, V>>,
) where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    let mut ranges = disjoint(ranges, successor.as_ref());
    draft.attach(attachment(ranges.remove(&None), successor));
    let (mut ranges, mut entries) = (ranges.into_iter().peekable(), Vec::new());
    while let Some((Some((key, is_open)), extent)) = ranges.next() {
        let second = ranges.next_if(|(next, _)| next.as_ref().is_some_and(|next| next.0 == key));
        let starts = match is_open {
            true => Starts::new(None, Some(extent)),
            false => Starts::new(Some(extent), second.map(|(_, open)| open)),
        };
        entries.extend(starts.map(|starts| (key, starts)));
    }
    draft.load(entries);
}

/// A range's start in a form that sorts: its key, and whether it excludes that key.
type SortableStart<K> = Option<(K, bool)>;

/// What is left of each of `ranges` once later ones have overwritten it, by start.
fn disjoint<K: Ord + Clone + 'static, V: Clone>(
    ranges: impl IntoIterator<Item = (impl RangeBounds<K>, V)>,
    successor: Option<&Successor<K>>,
) -> BTreeMap<SortableStart<K>, Extent<K, V>> {
    fn bound<K>(start: &SortableStart<K>) -> Bound<&K> {
        match start {
            None => Unbounded,
            Some((key, false)) => Included(key),
            Some((key, true)) => Excluded(key),
        }
    }
    let entry = |(start, end): Bounds<'_, K>, value| {
        let start = key_of(start).map(|key| (key.clone(), matches!(start, Excluded(_))));
        (start, Extent::new(end.cloned(), value))
    };
    let mut by_start = BTreeMap::<_, Extent<K, V>>::new();
    for (range, value) in ranges {
        let new @ (start, end) = bounds_of(&range);
        if !holds_a_key(new, successor) {
            continue;
        }
        let up_to_end = (Unbounded, end.map(|key| Some((key.clone(), false))));
        let overlapped: Vec<_> = (by_start.range(up_to_end).rev())
            .take_while(|(_, old)| holds_a_key((start, old.end.as_ref()), successor))
            .filter(|(old_start, _)| holds_a_key((bound(old_start), end), successor))
            .map(|(old_start, _)| old_start.clone())
            .collect();
        for old_start in overlapped {
            // `remove` would leak the value if the destructor of the key panicked.
            if let Some((old_start, old)) = by_start.remove_entry(&old_start) {
                let (old, value) = old.with_start(bound(&old_start));
                let parts = remnants(old, new, successor).into_iter().flatten();
                by_start.extend(parts.map(|part| entry(part, value.clone())));
            }
        }
        by_start.extend([entry(new, value)]);
    }
    by_start
}
