//! The front of a map: its entries, by the hash of their keys.

use std::borrow::Borrow;
use std::hash::Hash;
use std::marker::PhantomData;

use super::index::{Coverage, Index, IndexWriter};
use super::segment::Probe;
use super::slot::{Slot, SlotBuffer, entry_placement, placement_of_hashed};
use super::{Capacity, Compiler, Front, RecompileRequest, Recompiled, SegmentInfo};
use crate::hash::KeyHasher;
use crate::hint::prefetch;
use crate::treap::kinds::{from_bits, is_known_form, is_plain};
use crate::treap::{EntryChange, Stored, Tree};

/// What a front says of a key.
pub(crate) enum Answer<'a, K, V> {
    Present {
        key: &'a K,
        value: &'a V,
        /// Whether it was in the place that is looked at first.
        is_first: bool,
    },
    Absent,
    /// Only the treap can tell.
    Unknown,
}

/// One generation of the key front. It must be read only through the version that it was published
/// in, whose tree keeps alive all that its live slots point to.
pub(crate) struct KeyFront<K, V> {
    index: Option<Index>,
    /// There is no index yet, but `warm` may ask for one.
    awaits_requests: bool,
    lends: PhantomData<std::sync::Arc<(K, V)>>,
}

impl<K, V> Clone for KeyFront<K, V> {
    fn clone(&self) -> Self {
        Self {
            index: self.index.clone(),
            ..*self
        }
    }
}

impl<K, V> Default for KeyFront<K, V> {
    fn default() -> Self {
        Self {
            index: None,
            awaits_requests: false,
            lends: PhantomData,
        }
    }
}

impl<K, V> KeyFront<K, V> {
    #[inline(always)]
    pub(crate) fn is_present(&self) -> bool {
        self.index.is_some()
    }

    /// Whether every key, or as good as every key, can be found by its hash.
    pub(crate) fn is_whole(&self) -> bool {
        (self.index.as_ref()).is_some_and(|index| index.coverage != Coverage::Hottest)
    }

    /// The entry for `key` and whether it is in a first way, if it is in the likeliest slot.
    #[inline(always)]
    pub(crate) fn get_likeliest<Q: Eq + ?Sized>(
        &self,
        placement: u64,
        key: &Q,
    ) -> Option<(&K, &V, bool)>
    where
        K: Borrow<Q>,
    {
        let index = self.index.as_ref()?;
        let segment = index.directory.get(placement);
        if index.is_ordered {
            segment.prefetch_first_way(placement, Slot::<K, V>::size());
        }
        let (slot, is_first) = segment.first_match(placement, Slot::<K, V>::size())?;
        // SAFETY: the slot is live, so its entry is in the tree of the version that `self` is part of.
        let (stored, value) = unsafe { Slot::<K, V>::read_if_placed(slot, placement) }?;
        (stored.borrow() == key).then_some((stored, value, is_first))
    }

    #[inline(always)]
    fn find(&self, placement: u64, is_wanted: impl Fn(&K) -> bool) -> Answer<'_, K, V> {
        let Some(index) = &self.index else {
            return Answer::Unknown;
        };
        // SAFETY: a probe shows only live slots, whose entries are in this version's tree.
        let read = |slot| unsafe { Slot::<K, V>::read_if_placed(slot, placement) };
        let is_wanted = |slot| read(slot).is_some_and(|(key, _)| is_wanted(key));
        let segment = index.directory.get(placement);
        match segment.find(placement, index.generation, Slot::<K, V>::size(), is_wanted) {
            Probe::Found(slot, is_first) => {
                // SAFETY: as above.
                let (key, value) = unsafe { Slot::<K, V>::read(slot) };
                Answer::Present {
                    key,
                    value,
                    is_first,
                }
            }
            Probe::Missing if index.coverage == Coverage::Everything => Answer::Absent,
            Probe::Missing | Probe::Unknown => Answer::Unknown,
        }
    }

    /// Says that a key is absent only for types whose `Hash` is known to be right.
    #[inline(always)]
    pub(crate) fn get<Q: Eq + ?Sized>(&self, placement: u64, key: &Q) -> Answer<'_, K, V>
    where
        K: Borrow<Q>,
    {
        match self.find(placement, |stored| stored.borrow() == key) {
            Answer::Absent if !is_known_form::<K, Q>() => Answer::Unknown,
            answer => answer,
        }
    }

    /// The key with this hash, unless it is an integer.
    pub(crate) fn key_with_hash(&self, hasher: &KeyHasher, hash: u64) -> Option<&K>
    where
        K: Hash,
    {
        // The slot of a key that is not plain stores its hash, which `find` has compared already.
        let is_wanted = |key: &K| !is_plain::<K>() || hasher.hash(key) == hash;
        match self.find(hash, is_wanted) {
            Answer::Present { key, .. } => Some(key),
            Answer::Absent | Answer::Unknown => None,
        }
    }

    /// The first of three steps that fetch what a lookup will read, each from what the last fetched.
    #[inline(always)]
    pub(crate) fn prefetch_tags(&self, placement: u64) {
        if let Some(index) = &self.index {
            index.directory.get(placement).prefetch_tags(placement);
        }
    }

    #[inline]
    pub(crate) fn prefetch_for_write(&self, placement: u64) {
        if let Some(index) = &self.index {
            let segment = index.directory.get(placement);
            segment.prefetch_recent(placement);
            self.prefetch_slot(placement);
        }
    }

    #[inline(always)]
    fn likeliest_slot(&self, placement: u64) -> Option<*const u8> {
        let segment = self.index.as_ref()?.directory.get(placement);
        Some(segment.first_match(placement, Slot::<K, V>::size())?.0)
    }

    #[inline(always)]
    pub(crate) fn prefetch_slot(&self, placement: u64) {
        if let Some(slot) = self.likeliest_slot(placement) {
            prefetch(slot);
        }
    }

    #[inline(always)]
    pub(crate) fn prefetch_entry(&self, placement: u64) {
        if let Some(slot) = self.likeliest_slot(placement) {
            // SAFETY: the slot is live, so it is filled.
            unsafe { Slot::<K, V>::prefetch_entry(slot) }
        }
    }
}

impl<K, V> Front for KeyFront<K, V> {
    fn len(&self) -> usize {
        self.index.as_ref().map_or(0, |index| index.len)
    }

    fn memory_bytes(&self) -> usize {
        (self.index.as_ref()).map_or(0, |index| index.memory_bytes(Slot::<K, V>::size()))
    }

    fn segment_of(&self, hasher: &KeyHasher, hash: u64, locator: u128) -> Option<SegmentInfo> {
        const FIRST: SegmentInfo = SegmentInfo {
            id: 0,
            cost: 0,
            is_selective: true,
        };
        match &self.index {
            Some(index) => Some(index.segment_of(placement_of_hashed::<K>(hasher, hash, locator))),
            None => self.awaits_requests.then_some(FIRST),
        }
    }
}

/// A pass over the tree that fills a new index, and that writes may interrupt.
struct Sweep {
    /// Every entry from this rank on is still to be added. Some before it may be too.
    next_rank: usize,
    /// Whether a write may have added entries that the sweep has yet to come to.
    may_repeat: bool,
    /// For an index of only the hottest: the one before it, which knew which those are.
    former: Option<Index>,
}

pub(crate) struct KeyCompiler<K, V, S> {
    /// Absent if there is to be no front.
    writer: Option<IndexWriter>,
    capacity: Capacity,
    /// Until it ends, no front is published.
    sweep: Option<Sweep>,
    types: PhantomData<fn(K, V, S)>,
}

impl<K, V, S> KeyCompiler<K, V, S> {
    /// The front as it stands. It must be dropped before the compiler is next changed.
    pub(crate) fn preview(&self) -> KeyFront<K, V> {
        let ready = self.writer.as_ref().filter(|_| self.sweep.is_none());
        KeyFront {
            index: ready.map(|writer| writer.next.clone()),
            ..KeyFront::default()
        }
    }

    fn most_entries(&self) -> usize {
        match self.capacity {
            Capacity::Entries(most) => most,
            Capacity::OnRequest => usize::MAX,
        }
    }
}

impl<K: Ord + Hash + Clone + 'static, V, S> KeyCompiler<K, V, S> {
    fn slot_of(entry: Stored<'_, K, V>, hasher: &KeyHasher) -> (u64, SlotBuffer) {
        (entry_placement(entry, hasher), Slot::of(entry))
    }

    #[inline(never)]
    fn strike(writer: &mut IndexWriter, entry: Stored<'_, K, V>) -> (u64, bool) {
        let placement = entry_placement(entry, &writer.hasher);
        // SAFETY: the index shows only filled slots.
        let is_it = |slot| unsafe { Slot::may_be_of(slot, entry) };
        (placement, writer.strike(placement, &is_it))
    }

    /// Whether `index` had a slot with this placement. It follows no pointer.
    fn had(index: &Index, placement: u64, hasher: &KeyHasher) -> bool {
        // SAFETY: the slot is filled, and the segment lives as long as `index`.
        let is_alike = |slot| unsafe { Slot::<K, V>::placement(slot, hasher) } == placement;
        let segment = index.directory.get(placement);
        let probe = segment.find(placement, index.generation, Slot::<K, V>::size(), is_alike);
        matches!(probe, Probe::Found(..))
    }
}

impl<K: Ord + Hash + Clone + 'static, V, S> Compiler for KeyCompiler<K, V, S> {
    type Source = Tree<K, V, S>;
    type Change = EntryChange<K, V>;
    type Front = KeyFront<K, V>;

    fn start(
        tree: &Tree<K, V, S>,
        hasher: &KeyHasher,
        capacity: Capacity,
        former: &KeyFront<K, V>,
    ) -> Self {
        let (coverage, expected, former) = match capacity {
            Capacity::Entries(most) if tree.len() <= most => {
                (Coverage::Everything, tree.len(), None)
            }
            Capacity::Entries(most) => (
                Coverage::Hottest,
                former.len().min(most),
                former.index.clone(),
            ),
            Capacity::OnRequest => (Coverage::Hottest, former.len(), former.index.clone()),
        };
        let expected = expected.min(tree.len());
        let writer =
            || IndexWriter::new(Slot::<K, V>::erased(), hasher.clone(), coverage, expected);
        Self {
            writer: (capacity != Capacity::Entries(0)).then(writer),
            capacity,
            sweep: (expected > 0).then_some(Sweep {
                next_rank: 0,
                may_repeat: false,
                former,
            }),
            types: PhantomData,
        }
    }

    fn follow(&mut self, tree: &Tree<K, V, S>, changes: &[EntryChange<K, V>]) {
        let most = self.most_entries();
        let Some(writer) = &mut self.writer else {
            return;
        };
        for change in changes {
            let mut is_wanted = writer.next.coverage != Coverage::Hottest;
            if let Some(old) = &change.removed {
                let (placement, was_there) = Self::strike(writer, old.stored());
                is_wanted |= was_there;
                if change.added.is_none() {
                    writer.shrink(placement);
                }
            }
            if let Some(new) = change.added.as_ref().filter(|_| is_wanted) {
                if writer.next.len < most {
                    // SAFETY: the slot is new, and of the index's type.
                    unsafe { writer.add(&[Self::slot_of(new.stored(), &writer.hasher)]) };
                } else {
                    writer.next.coverage = Coverage::Hottest;
                }
            }
        }
        if let Some(sweep) = &mut self.sweep {
            // Each change may have removed an entry before `next_rank`, and so lowered the ranks of
            // those that are still to be added.
            sweep.next_rank = sweep.next_rank.saturating_sub(changes.len());
            sweep.may_repeat = true;
        } else if writer.next.coverage == Coverage::Hottest
            && self.capacity != Capacity::OnRequest
            && tree.len() <= most - most / 8
        {
            let hasher = writer.hasher.clone();
            *self = Self::start(tree, &hasher, self.capacity, &KeyFront::default());
        }
    }

    fn is_behind(&self) -> bool {
        self.sweep.is_some()
    }

    fn catch_up(&mut self, tree: &Tree<K, V, S>, entries: usize) {
        const CHUNK: usize = 32;
        let most = self.most_entries();
        let (Some(writer), Some(sweep)) = (&mut self.writer, &mut self.sweep) else {
            return;
        };
        let end = sweep.next_rank.saturating_add(entries);
        let mut chunk = Vec::with_capacity(CHUNK);
        // SAFETY: the slots are new, of the index's type, and then cleared away.
        let flush = |writer: &mut IndexWriter, chunk: &mut Vec<_>| unsafe {
            writer.add(chunk);
            chunk.clear();
        };
        for entry in tree.iter_ranks(sweep.next_rank..end).entries() {
            let entry = entry.stored();
            if sweep.may_repeat {
                Self::strike(writer, entry);
            }
            let (placement, slot) = Self::slot_of(entry, &writer.hasher);
            let former = sweep.former.as_ref();
            if former.is_some_and(|former| !Self::had(former, placement, &writer.hasher)) {
                continue;
            }
            if writer.next.len + chunk.len() >= most {
                writer.next.coverage = Coverage::Hottest;
                continue;
            }
            chunk.push((placement, slot));
            if chunk.len() == CHUNK {
                flush(writer, &mut chunk);
            }
        }
        flush(writer, &mut chunk);
        sweep.next_rank = end;
        if end >= tree.len() {
            self.sweep = None;
        }
    }

    fn recompile(&mut self, tree: &Tree<K, V, S>, request: &RecompileRequest<'_>) -> Recompiled {
        let most = self.most_entries();
        let Some(writer) = self.writer.as_mut().filter(|_| self.sweep.is_none()) else {
            return Recompiled::default();
        };
        let mut nominees = Vec::new();
        if writer.next.coverage == Coverage::Hottest {
            for (_, subject) in request.nominees {
                let integer = subject.bits().and_then(from_bits::<K>);
                let found = (integer.as_ref().or(subject.key())).and_then(|key| tree.find(key));
                nominees
                    .extend(found.map(|(entry, _)| Self::slot_of(entry.stored(), &writer.hasher)));
            }
        }
        // SAFETY: the nominees are new, and of the index's type.
        unsafe { writer.reorder(request, nominees, most) }
    }

    fn publish(&mut self) -> KeyFront<K, V> {
        let ready = self.writer.as_mut().filter(|_| self.sweep.is_none());
        let index = ready.map(IndexWriter::publish);
        let awaits_requests = self.capacity == Capacity::OnRequest
            && index.as_ref().is_some_and(|index| index.len == 0);
        KeyFront {
            index: index.filter(|_| !awaits_requests),
            awaits_requests,
            lends: PhantomData,
        }
    }
}
