//! The map's front: all its keys by their hash and, while points repeat, its hot gaps.

use std::hash::Hash;

use crate::front::{
    Capacity, Compiler, Front, GapFront, GapRequest, GapState, GapWriter, KeyCompiler, KeyFront,
    RecompileRequest, Recompiled, SegmentInfo,
};
use crate::hash::KeyHasher;
use crate::treap::kinds::from_bits;
use crate::treap::{EntryChange, Tree};

pub(crate) struct MapFront<K, V> {
    pub(super) keys: KeyFront<K, V>,
    pub(super) gaps: Option<GapFront<K, V>>,
}

impl<K, V> Clone for MapFront<K, V> {
    fn clone(&self) -> Self {
        Self {
            keys: self.keys.clone(),
            gaps: self.gaps.clone(),
        }
    }
}

impl<K, V> Default for MapFront<K, V> {
    fn default() -> Self {
        Self {
            keys: KeyFront::default(),
            gaps: None,
        }
    }
}

impl<K, V> Front for MapFront<K, V> {
    fn len(&self) -> usize {
        self.keys.len()
    }

    fn memory_bytes(&self) -> usize {
        self.keys.memory_bytes() + self.gaps.as_ref().map_or(0, GapFront::memory_bytes)
    }

    fn segment_of(&self, hasher: &KeyHasher, hash: u64, locator: u128) -> Option<SegmentInfo> {
        self.keys.segment_of(hasher, hash, locator)
    }
}

pub(crate) struct MapCompiler<K, V, S> {
    keys: KeyCompiler<K, V, S>,
    gaps: Option<GapWriter<K, V>>,
    hasher: KeyHasher,
}

impl<K: Ord + Hash + Clone + 'static, V, S> Compiler for MapCompiler<K, V, S> {
    type Source = Tree<K, V, S>;
    type Change = EntryChange<K, V>;
    type Front = MapFront<K, V>;

    fn start(
        tree: &Tree<K, V, S>,
        hasher: &KeyHasher,
        capacity: Capacity,
        former: &MapFront<K, V>,
    ) -> Self {
        Self {
            keys: KeyCompiler::start(tree, hasher, capacity, &former.keys),
            gaps: None,
            hasher: hasher.clone(),
        }
    }

    fn follow(&mut self, tree: &Tree<K, V, S>, changes: &[EntryChange<K, V>]) {
        self.keys.follow(tree, changes);
        self.gaps.take_if(|gaps| gaps.is_oversized(tree.len()));
        if let Some(gaps) = &mut self.gaps {
            gaps.follow(tree, changes);
        }
    }

    fn is_behind(&self) -> bool {
        self.keys.is_behind()
    }

    fn catch_up(&mut self, tree: &Tree<K, V, S>, entries: usize) {
        self.keys.catch_up(tree, entries);
    }

    fn recompile(&mut self, tree: &Tree<K, V, S>, request: &RecompileRequest<'_>) -> Recompiled {
        self.keys.recompile(tree, request)
    }

    fn compile_gaps(
        &mut self,
        tree: &Tree<K, V, S>,
        request: GapRequest<'_>,
    ) -> (GapState, Recompiled) {
        let keys = self.keys.preview();
        // Gaps are kept only beside a whole key front, as whoever limits that wants to save memory.
        let (GapRequest::Add(points), true) = (request, keys.is_whole()) else {
            let closed = self
                .gaps
                .take()
                .map(|mut gaps| gaps.publish().memory_bytes());
            return (GapState::Closed, Recompiled::replacing(closed));
        };
        let gaps = (self.gaps).get_or_insert_with(|| GapWriter::new(tree.len(), &self.hasher));
        let mut is_changed = false;
        for &(point, locator) in points {
            let from_bits = from_bits::<K>(locator);
            let key =
                (from_bits.as_ref()).or_else(|| keys.key_with_hash(&self.hasher, locator as u64));
            is_changed |= key.is_some_and(|key| gaps.add(tree, point, key));
        }
        let state = if gaps.is_full() {
            GapState::Full
        } else {
            GapState::Filling
        };
        (state, Recompiled::replacing(is_changed.then_some(0)))
    }

    fn publish(&mut self) -> MapFront<K, V> {
        MapFront {
            keys: self.keys.publish(),
            gaps: self.gaps.as_mut().map(GapWriter::publish),
        }
    }
}
