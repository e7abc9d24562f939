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
/// The most runs in a list that can be searched.
pub(super) const LONGEST_LIST: usize = MOST_ROWS * ROW;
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
            Form::List => self.position_in_list(offset),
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

    /// All the words of a bitmap.
    fn words(&self) -> [u64; 64] {
        let mut words = [0; 64];
        for (at, word) in ones(self.summary).zip(self.index().chunks_exact(WORD)) {
            words[at] = u64::read(word);
        }
        words
    }

    fn of_words<'a>(
        words: &[u64; 64],
        runs: &[AddressRun<'a, V>],
        around: Option<(&Self, Range<usize>)>,
    ) -> Self {
        let (mut index, mut len) = ([0; 64 * WORD], 0);
        let (mut summary, mut before) = (0, 0);
        for (at, word) in words.iter().enumerate().filter(|(_, word)| **word != 0) {
            index[len..][..8].copy_from_slice(&word.to_le_bytes());
            index[len + 8..][..2].copy_from_slice(&u16::to_le_bytes(before));
            summary |= 1 << at;
            before += word.count_ones() as u16;
            len += WORD;
        }
        Self::new(
            (Form::Bitmap, summary, &index[..len]),
            runs.iter().map(|run| run.1),
            around,
        )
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

fn set_starts<V>(words: &mut [u64; 64], runs: &[AddressRun<'_, V>]) {
    for slot in runs.iter().map(|run| run.0.top(SLOT_BITS)) {
        words[slot / 64] |= 1 << (slot % 64);
    }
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
            Form::List => block
                .index()
                .chunks_exact(self.key_bytes)
                .take(block.len())
                .for_each(|key| {
                    let mut bytes = [0; 16];
                    bytes[16 - self.key_bytes..].copy_from_slice(key);
                    visit(u128::from_le_bytes(bytes));
                }),
            Form::Bitmap => {
                let words = block.words();
                for (at, mask) in masks(&range) {
                    ones(words[at] & mask)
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
        )
    }

    /// A block of `runs`, the first of which starts at zero.
    pub(super) fn block<V>(self, form: Form, runs: &[AddressRun<'_, V>]) -> Block<V> {
        match form {
            Form::List => self.list(runs, None),
            Form::Bitmap => {
                let mut words = [0; 64];
                set_starts(&mut words, runs);
                Block::of_words(&words, runs, None)
            }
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
            Form::List => self.list(&runs, Some((block, gap))),
            Form::Bitmap => {
                let mut words = block.words();
                masks(&(first..=next.unwrap_or(u128::MAX)))
                    .for_each(|(at, mask)| words[at] &= !mask);
                set_starts(&mut words, &runs);
                Block::of_words(&words, &runs, Some((block, gap)))
            }
        }
    }
}
