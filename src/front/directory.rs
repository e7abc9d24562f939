//! A persistent array of segments, indexed by the top bits of a number.

use std::ops::Range;
use std::sync::Arc;

use crate::sync::tiny_or;

const PAGE: usize = tiny_or(4, 64);

/// `2^depth` places, in pages. A clone is O(1), and a change copies one page and the list of pages.
///
/// A segment that stands for a shorter prefix fills all the places that begin with it, as in
/// extendible hashing.
pub(crate) struct Directory<S> {
    pages: Arc<[Arc<[S]>]>,
    /// 63 less the depth.
    shift: u32,
}

impl<S> Clone for Directory<S> {
    fn clone(&self) -> Self {
        Self {
            pages: self.pages.clone(),
            shift: self.shift,
        }
    }
}

impl<S> Directory<S> {
    /// How many top bits pick a place.
    pub(crate) fn depth(&self) -> u32 {
        63 - self.shift
    }

    pub(crate) fn len(&self) -> usize {
        1 << self.depth()
    }

    #[inline(always)]
    fn place_of(&self, bits: u64) -> usize {
        (bits >> 1 >> self.shift) as usize
    }

    /// The segment for the numbers that begin as `bits` does.
    #[inline(always)]
    pub(crate) fn get(&self, bits: u64) -> &S {
        let place = self.place_of(bits);
        // SAFETY: `place` has `depth` bits, and the pages hold `2^depth` places, `PAGE` in all but
        // the last. Checks here would cost a read about a tenth of its instructions.
        unsafe { (self.pages.get_unchecked(place / PAGE)).get_unchecked(place % PAGE) }
    }

    /// What is in each place.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &S> {
        self.pages.iter().flat_map(|page| page.iter())
    }

    /// The places' own bytes, without what the segments own.
    pub(crate) fn memory_bytes(&self) -> usize {
        self.len() * size_of::<S>() + size_of_val(&*self.pages)
    }

    fn places_under(&self, bits: u64, depth: u32) -> Range<usize> {
        let span = 1 << (self.depth() - depth);
        let first = self.place_of(bits) / span * span;
        first..first + span
    }
}

impl<S: Clone> Directory<S> {
    /// `segment` in every place. The pages are shared, so this takes little time at any depth.
    pub(crate) fn filled(depth: u32, segment: S) -> Self {
        assert!(depth < 32);
        let page: Arc<[S]> = vec![segment; PAGE.min(1 << depth)].into();
        Self {
            pages: vec![page; (1usize << depth).div_ceil(PAGE)].into(),
            shift: 63 - depth,
        }
    }

    /// Makes `segment` the one for all numbers that share their top `depth` bits with `bits`.
    pub(crate) fn set(&mut self, bits: u64, depth: u32, segment: S) {
        if depth > self.depth() {
            self.resize(depth);
        }
        let places = self.places_under(bits, depth);
        let pages = Arc::make_mut(&mut self.pages);
        for place in places {
            Arc::make_mut(&mut pages[place / PAGE])[place % PAGE] = segment.clone();
        }
    }

    /// Changes the depth. No segment may stand for a prefix longer than the new one.
    pub(crate) fn resize(&mut self, depth: u32) {
        assert!(depth < 32);
        let len = 1usize << depth;
        let segment = |place: usize| self.get((place as u64) << 1 << (63 - depth)).clone();
        let page = |first: usize| (first..len.min(first + PAGE)).map(segment).collect();
        *self = Self {
            pages: (0..len).step_by(PAGE).map(page).collect(),
            shift: 63 - depth,
        };
    }
}
