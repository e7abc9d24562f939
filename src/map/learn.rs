//! The map as the learner sees it: its keys are what can be hot.

use std::hash::Hash;

use super::table::MapTable;
use crate::engine::record::Record;
use crate::engine::{Move, Reweighed, SegmentInfo, Stats, Table, Version};
use crate::front::{Answer, Coverage, hash_of, placement_of_subject};
use crate::oracle::subject::Subject;
use crate::treap::Summary;
use crate::treap::kinds::{from_bits, is_plain, to_bits};

impl<K: Ord + Hash + Clone + Send + Sync + 'static, V, S> Version<MapTable<K, V, S>> {
    /// The key in the front that has this hash, unless it is an integer.
    fn key_with_hash(&self, hash: u64) -> Option<&K> {
        // The front compares the stored hash of a key that is not plain by itself.
        match self.probe(hash, |key| {
            !is_plain::<K>() || self.hasher.hash(key) == hash
        }) {
            Answer::Present { key, .. } => Some(key),
            Answer::Missing | Answer::Unknown => None,
        }
    }

    fn has_whole_front(&self) -> bool {
        matches!(
            self.table.front().coverage(),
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

impl<K, V, S> Table for MapTable<K, V, S>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
    S: Summary<K, V>,
{
    fn len(&self) -> usize {
        self.tree().len()
    }

    fn cardinality(&self) -> usize {
        self.tree().len()
    }

    fn measure(&self, stats: &mut Stats) {
        stats.front_len = self.front().len();
        stats.memory_bytes += self.tree().memory_bytes() + self.front().memory_bytes();
        if self.front().coverage() == Coverage::Hottest {
            stats.learned_share = stats.learned_share.max(stats.recent_hit_ratio);
        }
    }

    fn identify(version: &Version<Self>, record: &Record) -> Option<Subject> {
        /// How far writes since the read may have shifted an entry's rank, for it still to be found.
        const DRIFT: usize = 64;
        let (tree, hasher, hash) = (version.table.tree(), &version.hasher, record.hash());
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
        let find = |key: &K| version.table.tree().seek(key).entry();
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
        let front = version.table.front();
        let (id, cost) =
            front.segment_of(placement_of_subject::<K>(&version.hasher, hash, locator))?;
        Some(SegmentInfo {
            id,
            cost,
            is_selective: front.coverage() == Coverage::Hottest,
        })
    }
}
