//! Which lengths of block a front holds in each region of the address space.
//!
//! Most regions have blocks of one length, so most lookups make one probe, and none if it would fail.

use super::prefix::{Prefix, V6};

/// Each set is a byte, with a bit for each of a family's [`Prefix::BLOCK_LENGTHS`]. Regions may
/// share a set, which costs only probes.
pub(super) struct Lengths {
    /// A power of two of them.
    by_region: Box<[u8]>,
    /// For each family, the lengths of blocks that span several regions, and of all its blocks.
    spanning: [u8; 2],
    all: [u8; 2],
}

fn family<P: Prefix>() -> usize {
    usize::from(P::WIDTH == V6::WIDTH)
}

/// The lengths in a set, the most used first.
#[inline]
fn members<P: Prefix>(set: u8) -> impl Iterator<Item = u8> {
    let mut rest = set & !(u8::MAX << P::BLOCK_LENGTHS.len());
    std::iter::from_fn(move || {
        let position = std::num::NonZero::new(rest)?.trailing_zeros();
        rest &= rest - 1;
        P::BLOCK_LENGTHS.get(position as usize).copied()
    })
}

impl Lengths {
    pub(super) fn new(slots: usize) -> Self {
        Self {
            by_region: vec![0; slots.next_power_of_two().min(1 << 16)].into(),
            spanning: [0; 2],
            all: [0; 2],
        }
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.by_region.len()
    }

    #[inline]
    fn index<P: Prefix>(&self, address: P::Address) -> usize {
        let region = (address.into() >> (P::WIDTH - P::REGION_LENGTH)) as usize;
        (region ^ region >> 12) & (self.by_region.len() - 1)
    }

    pub(super) fn add<P: Prefix>(&mut self, block: P) {
        let position = P::BLOCK_LENGTHS.iter().position(|len| *len == block.len());
        let bit = position.map_or(0, |position| 1 << position);
        self.all[family::<P>()] |= bit;
        if block.len() < P::REGION_LENGTH {
            self.spanning[family::<P>()] |= bit;
        } else {
            self.by_region[self.index::<P>(block.first())] |= bit;
        }
    }

    /// The lengths of the blocks that may hold `address`.
    #[inline]
    pub(super) fn around<P: Prefix>(&self, address: P::Address) -> impl Iterator<Item = u8> {
        members::<P>(self.by_region[self.index::<P>(address)] | self.spanning[family::<P>()])
    }

    /// The lengths of all the family's blocks.
    pub(super) fn anywhere<P: Prefix>(&self) -> impl Iterator<Item = u8> {
        members::<P>(self.all[family::<P>()])
    }
}
