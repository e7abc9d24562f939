//! A block's index: where in its range of addresses each run of one answer starts.
//!
//! A list has the starts themselves. A bitmap has a bit for each of 4,096 slots, and finds a run by
//! counting the bits before it, as Poptrie does. It keeps only the words that are not zero, each
//! followed by the count of the bits in earlier ones. Its summary says which words those are.
//!
//! Addresses here are *offsets*: the bits that follow the block's own prefix, moved to the top.

use std::hint::select_unpredictable;
use std::ops::{Range, RangeInclusive, Shl};

use smallvec::SmallVec;

use super::memory::{Arena, Block, Cell, Form};
use crate::hint::prefetch;

/// The bits of an offset that a bitmap tells apart.
pub(super) const SLOT_BITS: u8 = 12;
/// The most runs in a list that is searched in a fixed number of steps.
pub(super) const LONGEST_QUICK_LIST: usize = 32;
/// The bytes of a word of bits and its count.
const WORD: usize = 10;

/// A run's first offset, and its answer.
pub(super) type Run<'a, V> = (u128, Cell<'a, V>);

/// The top bits of an address, as many as a lookup needs.
pub(in crate::route) trait Key:
    Copy + Default + Ord + Shl<u8, Output = Self>
{
    /// The form of a list of these.
    const LIST: Form;
    fn from_top_of(wide: u128) -> Self;
    fn top(self, bits: u8) -> usize;
    /// The key at the start of `bytes`.
    fn read(bytes: &[u8]) -> Self;
}

macro_rules! keys {
    ($($int:ty: $list:ident),+) => {$(
        impl Key for $int {
            const LIST: Form = Form::$list;

            #[inline(always)]
            fn from_top_of(wide: u128) -> Self {
                (wide >> (128 - Self::BITS)) as Self
            }

            #[inline(always)]
            fn top(self, bits: u8) -> usize {
                (self >> (Self::BITS - u32::from(bits))) as usize
            }

            #[inline(always)]
            fn read(bytes: &[u8]) -> Self {
                Self::from_le_bytes(*bytes.first_chunk().expect("an index has whole keys"))
            }
        }
    )+};
}
keys!(u32: List32, u64: List64, u128: List128);

/// The positions of the bits that are set, lowest first.
#[inline(always)]
pub(in crate::route) fn ones(mut bits: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = std::num::NonZero::new(bits)?.trailing_zeros();
        bits &= bits - 1;
        Some(lowest as usize)
    })
}

/// Lookups. `K` is the type of a list's keys.
impl<V> Block<V> {
    /// The position of the run that holds `offset`.
    #[inline(always)]
    pub(super) fn position<K: Key>(&self, offset: K) -> usize {
        if self.is_quick_bitmap() {
            return self.position_in_bitmap(offset);
        }
        self.position_otherwise(offset)
    }

    #[inline(never)]
    fn position_otherwise<K: Key>(&self, offset: K) -> usize {
        match self.form {
            Form::Bitmap => self.position_in_bitmap(offset),
            _ => self.position_in_list(offset),
        }
    }

    /// Where the last word at or before `slot` is in the index, and whether it is the slot's own.
    #[inline(always)]
    fn word_for(&self, slot: usize) -> (usize, bool) {
        let so_far = self.summary << (63 - slot / 64);
        ((self.count_ones(so_far) - 1) * WORD, (so_far as i64) < 0)
    }

    #[inline(always)]
    fn position_in_bitmap<K: Key>(&self, offset: K) -> usize {
        let slot = offset.top(SLOT_BITS);
        let (at, is_own) = self.word_for(slot);
        let word = &self.index()[at..at + WORD];
        let before = usize::from(u16::from_le_bytes([word[8], word[9]]));
        let later = select_unpredictable(is_own, 63 - slot % 64, 0);
        before + self.count_ones(u64::read(word) << later) - 1
    }

    /// The cell for one of the 64 words of a bitmap whose runs all start where words do, as a branch's
    /// do. The summary is then all the index that it needs.
    #[inline(always)]
    pub(super) fn cell_of_word(&self, word: usize) -> Cell<'_, V> {
        self.cell(self.count_ones(self.summary << (63 - word)) - 1)
    }

    /// A binary search. The first run starts at zero.
    #[inline(always)]
    fn position_in_list<K: Key>(&self, offset: K) -> usize {
        let (mut first, mut len) = (0, self.len());
        let mut halve = |len: usize| {
            let middle = first + len / 2;
            let key = &self.index()[middle * size_of::<K>()..(middle + 1) * size_of::<K>()];
            first = select_unpredictable(K::read(key) <= offset, middle, first);
            len - len / 2
        };
        while len > LONGEST_QUICK_LIST {
            len = halve(len);
        }
        // A shorter list takes as many steps, so that the end of the loop is never mispredicted.
        for _ in 0..LONGEST_QUICK_LIST.ilog2() {
            len = halve(len);
        }
        first
    }

    /// Fetches the part of the index that a search for `offset` reads first.
    #[inline(always)]
    pub(super) fn prefetch_index<K: Key>(&self, offset: K) {
        let at = match self.is_quick_bitmap() {
            true => self.word_for(offset.top(SLOT_BITS)).0,
            false => 0,
        };
        prefetch(self.index().as_ptr().wrapping_add(at));
        prefetch(self.index().as_ptr().wrapping_add(at + WORD - 1));
    }
}

/// The writer's side, where every offset has 128 bits.
impl<V> Block<V> {
    /// A block of `runs`, the first of which starts at zero.
    pub(super) fn new(form: Form, runs: &[Run<'_, V>], arena: &Arena<'_>) -> Self {
        Self::empty(form).replace_runs(0, &[], runs, arena)
    }

    fn wide_position(&self, offset: u128) -> usize {
        match self.form {
            Form::Bitmap | Form::List32 => self.position(u32::from_top_of(offset)),
            Form::List64 => self.position(u64::from_top_of(offset)),
            Form::List128 => self.position(offset),
        }
    }

    /// How many runs start before `offset`.
    fn runs_before(&self, offset: u128) -> usize {
        (offset.checked_sub(1)).map_or(0, |previous| self.wide_position(previous) + 1)
    }

    /// The bytes of a list's keys at `positions`.
    fn keys(&self, positions: Range<usize>) -> &[u8] {
        let size = self.form as usize;
        &self.index()[positions.start * size..positions.end * size]
    }

    /// The runs that start within `offsets`.
    pub(super) fn runs(&self, offsets: RangeInclusive<u128>) -> SmallVec<[Run<'_, V>; 8]> {
        let (first, mut runs) = (self.runs_before(*offsets.start()), SmallVec::new());
        let mut add = |start| runs.push((start, self.cell(first + runs.len())));
        if self.form == Form::Bitmap {
            let [from, to] = [offsets.start(), offsets.end()].map(|end| end.top(SLOT_BITS) / 64);
            for at in ones(self.summary & u64::MAX << from & u64::MAX >> (63 - to)) {
                let word = u64::read(&self.index()[self.word_for(at * 64).0..]);
                let starts = ones(word).map(|bit| ((at * 64 + bit) as u128) << (128 - SLOT_BITS));
                for start in starts.filter(|start| offsets.contains(start)) {
                    add(start);
                }
            }
        } else {
            let keys = self.keys(first..self.wide_position(*offsets.end()) + 1);
            for key in keys.chunks_exact(self.form as usize) {
                let mut bytes = [0; 16];
                bytes[16 - key.len()..].copy_from_slice(key);
                add(u128::from_le_bytes(bytes));
            }
        }
        runs
    }

    /// A copy with the runs `new` in place of `old`, which begin at the position `first`.
    fn replace_runs(
        &self,
        first: usize,
        old: &[Run<'_, V>],
        new: &[Run<'_, V>],
        arena: &Arena<'_>,
    ) -> Self {
        let (gap, mut summary) = (first..first + old.len(), 0);
        let mut index = SmallVec::<[u8; 64 * WORD]>::new();
        if self.form == Form::Bitmap {
            let mut words = [0; 64];
            for (at, word) in ones(self.summary).zip(self.index().chunks_exact(WORD)) {
                words[at] = u64::read(word);
            }
            old.iter().chain(new).for_each(|run| {
                let slot = run.0.top(SLOT_BITS);
                words[slot / 64] ^= 1 << (slot % 64);
                summary |= 1 << (slot / 64);
            });
            let emptied = ones(summary).filter(|at| words[*at] == 0);
            summary = emptied.fold(self.summary | summary, |kept, at| kept & !(1 << at));
            index = SmallVec::from_buf_and_len([0; 64 * WORD], self.count_ones(summary) * WORD);
            let mut before = 0;
            for (at, word) in ones(summary).zip(index.chunks_exact_mut(WORD)) {
                word[..8].copy_from_slice(&words[at].to_le_bytes());
                word[8..].copy_from_slice(&u16::to_le_bytes(before));
                before += self.count_ones(words[at]) as u16;
            }
        } else {
            let size = self.form as usize;
            index.extend_from_slice(self.keys(0..gap.start));
            for (start, _) in new {
                index.extend_from_slice(&start.to_le_bytes()[16 - size..]);
            }
            index.extend_from_slice(self.keys(gap.end..self.len()));
        }
        self.splice(gap, new, (summary, &index), arena)
    }

    /// A copy in which `edit` has changed each cell within `offsets`. A run that `continues` the cell
    /// before it is joined to that.
    pub(super) fn edit<'a>(
        &'a self,
        offsets: RangeInclusive<u128>,
        edit: impl Fn(Cell<'a, V>) -> Cell<'a, V>,
        continues: impl Fn(Cell<'a, V>, Run<'a, V>) -> bool,
        arena: &Arena<'_>,
    ) -> Self {
        let (start, next) = (*offsets.start(), offsets.end().checked_add(1));
        let run_at = |offset| (offset, self.cell(self.wide_position(offset)));
        let old = self.runs(start..=next.unwrap_or(u128::MAX));

        let first = self.runs_before(start);
        let mut previous = first.checked_sub(1).map(|position| self.cell(position));
        let mut new = SmallVec::<[_; 8]>::with_capacity(old.len() + 2);
        let mut add = |run: Run<'a, V>| {
            if !(previous.replace(run.1)).is_some_and(|cell| continues(cell, run)) {
                new.push(run);
            }
        };
        add((start, edit(run_at(start).1)));
        for &(offset, cell) in &old {
            if offset > start && Some(offset) != next {
                add((offset, edit(cell)));
            }
        }
        next.map(run_at).map(add);
        self.replace_runs(first, &old, &new, arena)
    }
}
