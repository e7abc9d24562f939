//! A block's index: where in its range of addresses each run of one answer starts.
//!
//! A list has the starts themselves. A bitmap has a bit for each of 4,096 slots, and finds a run by
//! counting the bits before it, as Poptrie does. It keeps only the words that are not zero, each
//! followed by the count of the bits in earlier ones, and its summary says which those are.
//!
//! Addresses here are offsets: the bits that follow the block's own prefix, moved to the top.

use std::hint::select_unpredictable;
use std::ops::{Range, RangeInclusive, Shl};

use smallvec::SmallVec;

use super::block::{Block, Cell, Form};
use crate::hint::prefetch;

/// The bits of an offset that a bitmap tells apart.
pub(super) const SLOT_BITS: u8 = 12;
/// A list is in rows of this many keys. The last is filled up with ones.
const ROW: usize = 8;
const MOST_ROWS: usize = 4;
/// The most runs in a list that is searched with no branch.
pub(super) const LONGEST_QUICK_LIST: usize = MOST_ROWS * ROW;
/// The bytes of a word of bits and its count.
const WORD: usize = 10;

/// The top bits of an address, as many as a lookup needs.
pub(in crate::route) trait Key:
    Copy + Default + Ord + Shl<u8, Output = Self>
{
    fn top(self, bits: u8) -> usize;
    /// From the first of `bytes`.
    fn read(bytes: &[u8]) -> Self;
}

macro_rules! keys {
    ($($int:ty),+) => {$(
        impl Key for $int {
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
keys!(u32, u64, u128);

/// Lookups, which know the size of a list's keys when they are compiled.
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
        match self.form() {
            Form::Bitmap => self.position_in_bitmap(offset),
            Form::List if self.len() <= LONGEST_QUICK_LIST => self.position_in_list(offset),
            Form::List => self.position_in_long_list(offset),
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

    /// The cell for a word of a bitmap whose runs all start where words do, as a branch's do. The
    /// summary is then all the index that it needs.
    #[inline(always)]
    pub(super) fn cell_of_word(&self, word: usize) -> Cell<'_, V> {
        self.cell(self.count_ones(self.summary << (63 - word)) - 1)
    }

    /// Picks a row, and then a key in it. The steps are the same for any list, so none is mispredicted.
    #[inline(always)]
    fn position_in_list<K: Key>(&self, offset: K) -> usize {
        let (key, row) = (size_of::<K>(), ROW * size_of::<K>());
        let last_row = self.index().len() / row - 1;
        let keys_of = |at: usize| &self.index()[at.min(last_row) * row..][..row];
        let has_begun = |keys: &[u8]| usize::from(K::read(keys) <= offset);
        let rows: usize = (1..MOST_ROWS).map(|at| has_begun(keys_of(at))).sum();
        let keys = keys_of(rows);
        let within: usize = (1..ROW).map(|at| has_begun(&keys[at * key..])).sum();
        (rows.min(last_row) * ROW + within).min(self.len() - 1)
    }

    /// A binary search. The first run starts at zero.
    #[inline(never)]
    fn position_in_long_list<K: Key>(&self, offset: K) -> usize {
        let (mut first, mut len) = (0, self.len());
        while len > 1 {
            let middle = first + len / 2;
            let has_begun = K::read(&self.index()[middle * size_of::<K>()..]) <= offset;
            first = select_unpredictable(has_begun, middle, first);
            len -= len / 2;
        }
        first
    }

    /// Fetches the part of the index that a search for `offset` reads first.
    #[inline(always)]
    pub(super) fn prefetch_index<K: Key>(&self, offset: K) {
        let at = if self.has_popcnt() || self.form() == Form::Bitmap {
            self.word_for(offset.top(SLOT_BITS)).0
        } else {
            0
        };
        prefetch(self.index().as_ptr().wrapping_add(at));
        prefetch(self.index().as_ptr().wrapping_add(at + WORD - 1));
    }

    /// One of the 64 words of a bitmap.
    fn word(&self, at: usize) -> u64 {
        match self.word_for(at * 64) {
            (start, true) => u64::read(&self.index()[start..]),
            (_, false) => 0,
        }
    }

    /// A bitmap in which `runs` are all those that start within `offsets`. With `around`, it is a copy
    /// of that block in which they take the place of that range. Without, `offsets` are all that there are.
    fn bitmap<'a>(
        offsets: RangeInclusive<u128>,
        runs: &[AddressRun<'a, V>],
        around: Option<(&Self, Range<usize>)>,
        born: u64,
    ) -> Self {
        let old = around.as_ref().map(|(old, _)| *old);
        let (old_index, mut summary) = old.map_or((&[][..], 0), |old| (old.index(), old.summary));
        let [first, last] = [offsets.start(), offsets.end()].map(|end| end.top(SLOT_BITS) / 64);
        let bytes_of = |words: u64| (summary & words).count_ones() as usize * WORD;
        let head = &old_index[..bytes_of(!(u64::MAX << first))];
        let tail = &old_index[bytes_of(u64::MAX >> (63 - last))..];
        let count_of = |word: &[u8]| u16::from_le_bytes([word[8], word[9]]);

        let mut index = SmallVec::<[u8; 64 * WORD]>::new();
        index.extend_from_slice(head);
        let mut before = (head.last_chunk::<WORD>()).map_or(0, |word| {
            count_of(word) + u64::read(word).count_ones() as u16
        });
        let mut starts = runs.iter().map(|run| run.0.top(SLOT_BITS)).peekable();
        for (at, mask) in masks(&offsets) {
            let mut word = old.map_or(0, |old| old.word(at)) & !mask;
            while let Some(slot) = starts.next_if(|slot| slot / 64 == at) {
                word |= 1 << (slot % 64);
            }
            summary = summary & !(1 << at) | u64::from(word != 0) << at;
            if word != 0 {
                index.extend_from_slice(&word.to_le_bytes());
                index.extend_from_slice(&before.to_le_bytes());
                before += word.count_ones() as u16;
            }
        }
        let (tail_start, shift) = match tail {
            [] => (index.len(), 0),
            _ => (index.len(), before.wrapping_sub(count_of(tail))),
        };
        index.extend_from_slice(tail);
        if shift != 0 {
            for word in index[tail_start..].chunks_exact_mut(WORD) {
                let count = count_of(word).wrapping_add(shift);
                word[8..].copy_from_slice(&count.to_le_bytes());
            }
        }
        let cells = runs.iter().map(|run| run.1);
        Self::new((Form::Bitmap, summary, &index), cells, around, born)
    }
}

/// The positions of the bits that are set, lowest first.
#[inline(always)]
pub(in crate::route) fn ones(mut bits: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = std::num::NonZero::new(bits)?.trailing_zeros();
        bits &= bits - 1;
        Some(lowest as usize)
    })
}

/// The slots that hold `offsets`, as a mask for each word that they reach.
fn masks(offsets: &RangeInclusive<u128>) -> impl Iterator<Item = (usize, u64)> + use<> {
    let (first, last) = (offsets.start().top(SLOT_BITS), offsets.end().top(SLOT_BITS));
    (first / 64..=last / 64).map(move |at| {
        let from = u64::MAX << first.saturating_sub(at * 64);
        (at, from & u64::MAX >> (at * 64 + 63).saturating_sub(last))
    })
}

/// A run's first offset, and its answer.
pub(super) type AddressRun<'a, V> = (u128, Cell<'a, V>);

/// The writer's side, which takes the size of a list's keys as it comes.
#[derive(Clone, Copy)]
pub(super) struct Editor {
    pub(super) key_bytes: usize,
}

impl Editor {
    fn position<V>(self, block: &Block<V>, offset: u128) -> usize {
        match self.key_bytes {
            4 => block.position((offset >> 96) as u32),
            8 => block.position((offset >> 64) as u64),
            _ => block.position(offset),
        }
    }

    /// The runs that overlap `range`. The first is cut to start with it.
    pub(super) fn runs<V>(
        self,
        block: &Block<V>,
        range: RangeInclusive<u128>,
    ) -> SmallVec<[AddressRun<'_, V>; 8]> {
        let first = self.position(block, *range.start());
        let mut runs = SmallVec::new();
        runs.push((*range.start(), block.cell(first)));
        let mut visit = |start| {
            if start > *range.start() && start <= *range.end() {
                runs.push((start, block.cell(first + runs.len())));
            }
        };
        match block.form() {
            Form::List => {
                let keys =
                    block.index()[..block.len() * self.key_bytes].chunks_exact(self.key_bytes);
                let start_of = |key: &[u8]| {
                    let mut bytes = [0; 16];
                    bytes[16 - self.key_bytes..].copy_from_slice(key);
                    u128::from_le_bytes(bytes)
                };
                (keys.skip(first + 1).map(start_of))
                    .take_while(|start| start <= range.end())
                    .for_each(visit);
            }
            Form::Bitmap => {
                for (at, mask) in masks(&range) {
                    ones(block.word(at) & mask)
                        .for_each(|bit| visit(((at * 64 + bit) as u128) << (128 - SLOT_BITS)));
                }
            }
        }
        runs
    }

    fn list<V>(
        self,
        runs: &[AddressRun<'_, V>],
        around: Option<(&Block<V>, Range<usize>)>,
        born: u64,
    ) -> Block<V> {
        let (before, after) = around.as_ref().map_or((&[][..], &[][..]), |(old, gap)| {
            (
                &old.index()[..gap.start * self.key_bytes],
                &old.index()[gap.end * self.key_bytes..old.len() * self.key_bytes],
            )
        });
        let mut index = SmallVec::<[u8; 512]>::from_slice(before);
        for (start, _) in runs {
            index.extend_from_slice(&start.to_le_bytes()[16 - self.key_bytes..]);
        }
        index.extend_from_slice(after);
        index.resize(index.len().next_multiple_of(ROW * self.key_bytes), u8::MAX);
        Block::new(
            (Form::List, 0, &index),
            runs.iter().map(|run| run.1),
            around,
            born,
        )
    }

    /// A block of `runs`, the first of which starts at zero.
    pub(super) fn block<V>(self, form: Form, runs: &[AddressRun<'_, V>], born: u64) -> Block<V> {
        match form {
            Form::List => self.list(runs, None, born),
            Form::Bitmap => Block::bitmap(0..=u128::MAX, runs, None, born),
        }
    }

    /// A copy of `block` in which `edit` has changed each cell within `range`. A run that
    /// `continues` the cell before it is joined to that.
    pub(super) fn edit<'a, V>(
        self,
        block: &'a Block<V>,
        range: RangeInclusive<u128>,
        edit: impl Fn(Cell<'a, V>) -> Cell<'a, V>,
        continues: impl Fn(Cell<'a, V>, AddressRun<'a, V>) -> bool,
        born: u64,
    ) -> Block<V> {
        let (first, next) = (*range.start(), range.end().checked_add(1));
        let before = first
            .checked_sub(1)
            .map(|offset| self.position(block, offset));
        let after = next.map(|next| (next, self.position(block, next)));

        let mut runs = self.runs(block, range);
        runs.iter_mut().for_each(|run| run.1 = edit(run.1));
        runs.extend(after.map(|(next, position)| (next, block.cell(position))));
        let mut previous = before.map(|position| block.cell(position));
        runs.retain(|run| {
            !previous
                .replace(run.1)
                .is_some_and(|cell| continues(cell, *run))
        });

        let gap = before.map_or(0, |position| position + 1)
            ..after.map_or(block.len(), |(_, position)| position + 1);
        match block.form() {
            Form::List => self.list(&runs, Some((block, gap)), born),
            Form::Bitmap => {
                let offsets = first..=next.unwrap_or(u128::MAX);
                Block::bitmap(offsets, &runs, Some((block, gap)), born)
            }
        }
    }
}
