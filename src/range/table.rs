//! How ranges are kept in a map.
//!
//! A range is filed under the key that it starts at, with its end and its value in one allocation.
//! So a lookup is a `floor` among the user's own keys, and then one comparison.

use std::collections::BTreeMap;
use std::hash::Hash;
use std::ops::RangeBounds;
use std::sync::Arc;

use super::count::Count;
use super::cut::{Cut, CutSide};
use super::steps::{Successor, encloses_a_key};
use crate::engine::Draft;
use crate::map::{Attachment, MapTable};
use crate::unwind::{Contained, contain};

pub(super) type RangeTable<K, V> = MapTable<K, Starts<K, V>, Count>;

/// The end and the value of a range. Its start is the key that it is filed under.
#[derive(Clone, PartialEq)]
pub(crate) struct Extent<K, V> {
    pub(super) end: Cut<K>,
    pub(super) value: V,
}

/// A stored range: where it starts, and the rest of it.
pub(super) type StoredRange<'a, K, V> = (Cut<&'a K>, &'a Extent<K, V>);

/// Drops the key apart from the value: if both panicked in one destructor, the process would abort.
impl<K, V> Drop for Extent<K, V> {
    fn drop(&mut self) {
        contain(|| drop(std::mem::replace(&mut self.end, Cut::AboveAll)));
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
        match (closed, open) {
            (None, None) => None,
            (Some(closed), None) => Some(Self::Closed(closed)),
            (None, Some(open)) => Some(Self::Open(open)),
            (Some(closed), Some(open)) => {
                Some(Self::Both(Box::new([closed, open].map(Contained::new))))
            }
        }
    }

    /// The range that starts on this side of the key.
    #[inline]
    pub(super) fn on(&self, side: CutSide) -> Option<&Extent<K, V>> {
        match (self, side) {
            (Self::Closed(extent), CutSide::Below) | (Self::Open(extent), CutSide::Above) => {
                Some(extent)
            }
            (Self::Both(both), CutSide::Below) => Some(&both[0]),
            (Self::Both(both), CutSide::Above) => Some(&both[1]),
            _ => None,
        }
    }
}

impl<K: PartialEq, V: PartialEq> PartialEq for Starts<K, V> {
    fn eq(&self, other: &Self) -> bool {
        [CutSide::Below, CutSide::Above]
            .into_iter()
            .all(|side| self.on(side) == other.on(side))
    }
}

/// What has no key to be filed under. It is the table's attachment, and most tables have none.
pub(super) struct Unkeyed<K, V> {
    /// The range that has no start.
    pub(super) unbounded: Option<Arc<Contained<Extent<K, V>>>>,
    /// The function that the builder was given. It is kept here so that a view can call it.
    pub(super) successor: Option<Successor<K>>,
}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static> Unkeyed<K, V> {
    pub(super) fn into_attachment(self) -> Attachment {
        (self.unbounded.is_some() || self.successor.is_some()).then(|| Arc::new(self) as _)
    }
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
    let mut ranges = disjoint(ranges, successor.as_ref()).into_iter().peekable();
    let unbounded = ranges.next_if(|(start, _)| *start == Cut::BelowAll);
    let mut entries = Vec::new();
    while let Some((Cut::Beside(key, side), extent)) = ranges.next() {
        let starts = match side {
            CutSide::Above => Some(Starts::Open(extent)),
            CutSide::Below => {
                let open = ranges.next_if(|(next, _)| next.as_ref().key() == Some(&key));
                Starts::new(Some(extent), open.map(|(_, extent)| extent))
            }
        };
        entries.extend(starts.map(|starts| (key, starts)));
    }
    let unkeyed = Unkeyed {
        unbounded: unbounded.map(|(_, extent)| Arc::new(Contained::new(extent))),
        successor,
    };
    draft.attach(unkeyed.into_attachment());
    draft.load(entries);
}

/// What is left of each of `ranges` once later ones have overwritten it, by start.
fn disjoint<K: Ord + Clone + 'static, V: Clone>(
    ranges: impl IntoIterator<Item = (impl RangeBounds<K>, V)>,
    successor: Option<&Successor<K>>,
) -> BTreeMap<Cut<K>, Extent<K, V>> {
    let mut by_start = BTreeMap::<Cut<K>, Extent<K, V>>::new();
    for (range, value) in ranges {
        let (start, end) = Cut::around(&range);
        if !encloses_a_key(start, end, successor) {
            continue;
        }
        let (start, end) = (start.cloned(), end.cloned());
        // Each turn takes the last range that overlaps, and leaves what lies outside.
        while let Some((old_start, old)) = by_start.range_mut(..&end).next_back()
            && old.end > start
        {
            let tail = (old.end > end).then(|| old.clone());
            if *old_start < start {
                old.end = start.clone();
            } else {
                let covered = old_start.clone();
                // Only a faulty `Ord` can miss it, and would then do so for ever.
                // `remove` would leak the value if the destructor of the key panicked.
                if by_start.remove_entry(&covered).is_none() {
                    break;
                }
            }
            by_start.extend(tail.map(|tail| (end.clone(), tail)));
        }
        by_start.insert(start, Extent { end, value });
    }
    by_start.retain(|start, extent| encloses_a_key(start.as_ref(), extent.end.as_ref(), successor));
    by_start
}
