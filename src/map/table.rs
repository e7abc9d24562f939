//! The map as the engine sees it: one tree and its front, with its keys as what can be hot.

use std::any::Any;
use std::hash::Hash;

use crate::engine::record::Record;
use crate::engine::{
    Contents, DraftParts, Move, RecompileRequest, Recompiled, RemovedSubjects, Reweighed,
    SegmentInfo, Stats, Table, Version,
};
use crate::front::{Answer, Coverage, Front, FrontWriter, Journal, hash_of, placement_of_subject};
use crate::oracle::subject::Subject;
use crate::reclaim::Garbage;
use crate::treap::kinds::{from_bits, is_plain, to_bits};
use crate::treap::{Editor, Entry, Summary, Tree, WriteClock};

/// What a layer publishes together with the entries, but has no key for. A `RangeMap` keeps its
/// range with no start here.
pub(crate) type Attachment = Option<std::sync::Arc<dyn Any + Send + Sync>>;

pub(crate) struct MapTable<K, V, S> {
    pub(super) front: Front<K, V>,
    pub(super) tree: Tree<K, V, S>,
    pub(super) clock: WriteClock,
    pub(crate) attachment: Attachment,
}

impl<K, V, S> MapTable<K, V, S> {
    pub(crate) fn empty(trusts_hash: bool) -> Self {
        Self {
            front: Front::new(trusts_hash),
            tree: Tree::default(),
            clock: WriteClock::default(),
            attachment: None,
        }
    }

    #[inline(always)]
    pub(crate) fn tree(&self) -> &Tree<K, V, S> {
        &self.tree
    }
}

impl<K, V, S> Contents for MapTable<K, V, S> {
    type Journal = Journal<K, V>;

    #[inline(always)]
    unsafe fn alias(&self) -> Self {
        // SAFETY: the caller's promise.
        let (front, tree) = unsafe { (self.front.alias(), self.tree.alias()) };
        Self {
            front,
            tree,
            clock: self.clock,
            attachment: self.attachment.clone(),
        }
    }

    unsafe fn list_garbage(&self, list: &mut dyn FnMut(Garbage)) {
        // SAFETY: the caller's promise.
        unsafe { [self.tree.garbage(), self.front.garbage()] }
            .into_iter()
            .flatten()
            .for_each(list);
    }

    #[inline(always)]
    fn is_inert(&self) -> bool {
        self.attachment.is_none()
    }
}

impl<K, V, S> Version<MapTable<K, V, S>> {
    /// What the first way that matches in the front says of the key with this placement.
    #[inline(always)]
    pub(super) fn glance(
        &self,
        placement: u64,
        is_wanted: impl Fn(&K) -> bool,
    ) -> Answer<'_, K, V> {
        // SAFETY: this version is borrowed, and has its own number, or zero if it is a draft.
        unsafe {
            self.table()
                .front
                .get_likeliest(placement, self.number(), is_wanted)
        }
    }

    /// What the whole of the front says of it.
    #[inline(always)]
    pub(super) fn probe(&self, placement: u64, is_wanted: impl Fn(&K) -> bool) -> Answer<'_, K, V> {
        // SAFETY: as above.
        unsafe { self.table().front.get(placement, self.number(), is_wanted) }
    }
}

impl<K: Ord + Hash + Clone + Send + Sync + 'static, V, S> Version<MapTable<K, V, S>> {
    /// The key in the front that has this hash, unless it is an integer.
    fn key_with_hash(&self, hash: u64) -> Option<&K> {
        // The front compares the stored hash of a key that is not plain by itself.
        match self.probe(hash, |key| {
            !is_plain::<K>() || self.hasher().hash(key) == hash
        }) {
            Answer::Present { key, .. } => Some(key),
            Answer::Missing | Answer::Unknown => None,
        }
    }

    fn has_whole_front(&self) -> bool {
        matches!(
            self.table().front.coverage,
            Coverage::Everything | Coverage::DistinctHashes
        )
    }

    /// The learner keeps a clone of a key only if it has no other way to find it again.
    pub(super) fn subject_for(&self, hash: u64, key: &K) -> Subject {
        match to_bits(key) {
            Some(bits) => Subject::of_bits(bits),
            None if self.has_whole_front() && self.key_with_hash(hash).is_some() => {
                Subject::of_bits(0)
            }
            None => Subject::of_key(key.clone()),
        }
    }

    /// Shows `look` the key that [`subject_for`](Self::subject_for) made a subject of, if it can.
    pub(super) fn with_key<R>(
        &self,
        hash: u64,
        subject: &Subject,
        look: impl FnOnce(&K) -> Option<R>,
    ) -> Option<R> {
        let from_bits = subject.bits().and_then(from_bits::<K>);
        look(
            from_bits
                .as_ref()
                .or(subject.key())
                .or_else(|| self.key_with_hash(hash))?,
        )
    }
}

impl<'a, K: Hash + Eq + Clone + Send + Sync + 'static, V: Send + Sync + 'static, S: Summary<K, V>>
    DraftParts<'a, MapTable<K, V, S>>
{
    /// An editor of the tree. `revision` is zero if no entry is to change.
    #[inline(always)]
    pub(super) fn editor(&mut self, revision: u64) -> Editor<'_, K, V, S> {
        // SAFETY: the tree and the ledger are parts of one draft, and the bounds allow any thread to drop
        // the entries.
        unsafe { Editor::new(&mut self.table.tree, self.ledger, revision) }
    }
}

impl<K, V, S> Table for MapTable<K, V, S>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
    S: Summary<K, V>,
{
    fn len(&self) -> usize {
        self.tree.len()
    }

    fn cardinality(&self) -> usize {
        self.tree.len()
    }

    fn measure(&self, stats: &mut Stats) {
        (stats.len, stats.front_len) = (self.tree.len(), self.front.len());
        stats.memory_bytes += self.tree.memory_bytes() + self.front.memory_bytes();
        if self.front.coverage == Coverage::Hottest {
            stats.learned_share = stats.learned_share.max(stats.recent_hit_ratio);
        }
    }

    fn journal_len(journal: &Journal<K, V>) -> usize {
        journal.len()
    }

    fn truncate_journal(journal: &mut Journal<K, V>, len: usize) {
        journal.truncate(len);
    }

    fn clear_journal(journal: &mut Journal<K, V>) {
        *journal = Journal::default();
    }

    #[inline(always)]
    unsafe fn update_front(draft: DraftParts<'_, Self>, anew: bool) {
        if anew {
            draft.journal.give_up();
        }
        // SAFETY: the caller's promise. Every edit of the entries is in `edit.rs`, and notes its changes.
        let is_new = unsafe {
            FrontWriter::new(
                &mut draft.table.front,
                draft.ledger,
                draft.hasher,
                draft.capacity,
            )
            .follow(&draft.table.tree, draft.journal)
        };
        if is_new {
            *draft.removed = RemovedSubjects::Any;
        }
    }

    unsafe fn recompile(
        draft: DraftParts<'_, Self>,
        current: &Version<Self>,
        request: &RecompileRequest<'_>,
    ) -> Recompiled {
        let find = |(hash, subject): &(u64, Subject)| {
            current.with_key(*hash, subject, |key| current.table().tree.find(key))
        };
        let nominees = Vec::from_iter(request.nominees.iter().filter_map(find).map(Entry::stored));
        // SAFETY: the caller's promise, by which the entries of `current` are the draft's.
        let reordered = unsafe {
            let mut writer = FrontWriter::new(
                &mut draft.table.front,
                draft.ledger,
                draft.hasher,
                draft.capacity,
            );
            writer.reorder(request.segment, &nominees, request.estimate)
        };
        reordered.map_or_else(Recompiled::default, |reordered| Recompiled {
            is_changed: true,
            was_worthwhile: reordered.was_worthwhile,
            threshold: reordered.threshold,
        })
    }

    fn apply_move(mut draft: DraftParts<'_, Self>, current: &Version<Self>, change: &Move) -> bool {
        let rank = current.with_key(change.hash, &change.subject, |key| {
            let cursor = draft.table.tree.seek(key);
            (cursor.entry()?.learned_tier() != change.to.tier()).then_some(cursor.rank)
        });
        rank.inspect(|rank| draft.editor(0).set_learned_tier(*rank, change.to.tier()))
            .is_some()
    }

    fn identify(version: &Version<Self>, record: &Record) -> Option<Subject> {
        /// How far writes since the read may have shifted an entry's rank, for it still to be found.
        const DRIFT: usize = 64;
        let (tree, hasher, hash) = (&version.table().tree, version.hasher(), record.hash());
        if let Some(key) = from_bits::<K>(record.locator) {
            return (hasher.hash(&key) == hash).then(|| Subject::of_bits(record.locator));
        }
        if let Some(key) = version.key_with_hash(hash) {
            return Some(version.subject_for(hash, key));
        }
        let rank = usize::try_from(record.locator).ok()?;
        let nearby = tree.iter_ranks(rank.saturating_sub(DRIFT)..rank.saturating_add(DRIFT));
        let entry = tree
            .select(rank)
            .into_iter()
            .chain(nearby.entries())
            .find(|entry| hash_of(&entry.stored(), hasher) == hash)?;
        Some(Subject::of_key(entry.key().clone()))
    }

    fn reweigh(version: &Version<Self>, change: &Move) -> Reweighed {
        let find = |key: &K| version.table().tree.seek(key).entry();
        match version.with_key(change.hash, &change.subject, find) {
            Some(entry) if entry.learned_tier() == change.to.tier() => Reweighed::Stays,
            Some(_) => Reweighed::Moves,
            // A write since this version may have hidden the key's bucket. The move will look again.
            None if change.subject.bits().is_some()
                && from_bits::<K>(0).is_none()
                && version.has_whole_front()
                && matches!(version.probe(change.hash, |_| false), Answer::Unknown) =>
            {
                Reweighed::Moves
            }
            None => Reweighed::Absent,
        }
    }

    fn segment_of(version: &Version<Self>, hash: u64, locator: u128) -> Option<SegmentInfo> {
        let front = &version.table().front;
        let (id, cost) =
            front.segment_of(placement_of_subject::<K>(version.hasher(), hash, locator))?;
        Some(SegmentInfo {
            id,
            cost,
            is_selective: front.coverage == Coverage::Hottest,
        })
    }
}
