//! The route table's front: hot blocks of addresses, each with the one longest match that all its
//! addresses share.
//!
//! Blocks come in a few fixed lengths, so a lookup is a few hashed probes at most. Slots own a share
//! of their values, so the front can be wrong, if it fails to forget, but never unsound.

use ipnet::IpNet;

use super::prefix::{Either, Prefix, V6};
use crate::engine::front::{Place, Tags};
use crate::hash::KeyHasher;
use crate::treap::Held;

/// A prefix's address, in halves that need only eight-byte alignment.
type Bits = [u64; 2];

/// A block's length and family in a byte. IPv4 lengths come after the IPv6 ones.
#[inline]
fn kind_of<P: Prefix>(len: u8) -> u8 {
    if P::WIDTH == V6::WIDTH {
        len
    } else {
        len + V6::WIDTH + 1
    }
}

#[inline]
fn bits_of<P: Prefix>(block: P) -> Bits {
    let bits: u128 = block.first().into();
    [bits as u64, (bits >> 64) as u64]
}

/// An enum, because it packs into half a cache line where a struct with an `Option` would not.
#[repr(align(32))]
enum Slot<V> {
    Unrouted {
        bits: Bits,
        kind: u8,
    },
    Routed {
        bits: Bits,
        kind: u8,
        len: u8,
        value: Held<V>,
    },
}

/// The length and value of a block's longest match, if it has one.
pub(super) type Answer<'a, V> = Option<(u8, &'a Held<V>)>;

impl<V> Slot<V> {
    #[inline]
    fn block(&self) -> (Bits, u8) {
        let (Self::Unrouted { bits, kind } | Self::Routed { bits, kind, .. }) = self;
        (*bits, *kind)
    }

    #[inline]
    fn answer(&self) -> Answer<'_, V> {
        match self {
            Self::Unrouted { .. } => None,
            Self::Routed { len, value, .. } => Some((*len, value)),
        }
    }

    /// Whether a change to an overlapping route of this length can alter the answer. A longer match
    /// hides it, which is why a new default route leaves most of the front alone.
    fn yields_to(&self, len: u8) -> bool {
        self.answer().is_none_or(|(matched, _)| matched <= len)
    }
}

pub(crate) struct BlockFront<V> {
    pub(super) tags: Tags,
    slots: Box<[Slot<V>]>,
    /// For each kind of block, whether there are any, so that lookups skip the rest.
    kinds: [bool; 256],
}

impl<V> BlockFront<V> {
    pub(super) fn new(buckets: usize) -> Self {
        let tags = Tags::new(buckets);
        let slots = (0..tags.slots())
            .map(|_| Slot::Unrouted {
                bits: [0; 2],
                kind: 0,
            })
            .collect();
        Self {
            tags,
            slots,
            kinds: [false; 256],
        }
    }

    pub(super) fn memory_bytes(&self) -> usize {
        size_of_val(&*self.slots) + self.tags.slots()
    }

    pub(super) fn add<P: Prefix>(
        &mut self,
        block: P,
        hash: u64,
        way: usize,
        answer: Option<(u8, Held<V>)>,
    ) {
        let Some(place) = self.tags.claim(hash, way) else {
            return;
        };
        let (bits, kind) = (bits_of(block), kind_of::<P>(block.len()));
        self.kinds[usize::from(kind)] = true;
        self.slots[self.tags.index(place)] = match answer {
            Some((len, value)) => Slot::Routed {
                bits,
                kind,
                len,
                value,
            },
            None => Slot::Unrouted { bits, kind },
        };
    }

    /// Whether any block of this family and length was added.
    #[inline]
    pub(super) fn has_length<P: Prefix>(&self, len: u8) -> bool {
        self.kinds[usize::from(kind_of::<P>(len))]
    }

    #[inline]
    fn find<P: Prefix>(&self, block: P, hash: u64) -> Option<(Place, &Slot<V>)> {
        let wanted = (bits_of(block), kind_of::<P>(block.len()));
        self.tags
            .matches(hash)
            .map(|place| (place, self.slot(place)))
            .find(|(_, slot)| slot.block() == wanted)
    }

    #[inline]
    fn slot(&self, place: Place) -> &Slot<V> {
        &self.slots[self.tags.index(place)]
    }

    /// The answer for `block`, if it is here.
    #[inline]
    pub(super) fn get<P: Prefix>(&self, block: P, hash: u64) -> Option<Answer<'_, V>> {
        self.find(block, hash).map(|(_, slot)| slot.answer())
    }

    /// Clears the blocks whose answers may have changed along with these routes.
    pub(super) fn forget(&self, hasher: &KeyHasher, changed: &[IpNet]) {
        let keys = || changed.iter().map(|net| Either::of(*net));
        self.forget_family(hasher, keys().filter_map(Either::v4));
        self.forget_family(hasher, keys().filter_map(Either::v6));
    }

    /// Probes for each block that a route overlaps. Routes with too many blocks for that share one
    /// pass over the slots, so the cost is bounded by the front however many there are.
    fn forget_family<P: Prefix>(&self, hasher: &KeyHasher, changed: impl Iterator<Item = P>) {
        let mut probes_left = self.slots.len() as u128 / 4;
        let mut wide = Vec::new();
        for route in changed {
            for &len in P::BLOCK_LENGTHS
                .iter()
                .filter(|len| self.has_length::<P>(**len))
            {
                let last_block =
                    u128::MAX.unbounded_shr(128 - u32::from(len.saturating_sub(route.len())));
                let Some(left) = probes_left.checked_sub(last_block) else {
                    wide.push(route);
                    continue;
                };
                probes_left = left;
                for index in 0..=last_block {
                    let block = P::new(
                        P::address(route.first().into() | index << (P::WIDTH - len)),
                        len,
                    );
                    if let Some((place, slot)) = self.find(block, hasher.hash(&block))
                        && slot.yields_to(route.len())
                    {
                        self.tags.clear(place);
                    }
                }
            }
        }
        if !wide.is_empty() {
            self.forget_within(wide);
        }
    }

    /// Clears the blocks that lie inside any of `routes`, and yield to it.
    fn forget_within<P: Prefix>(&self, mut routes: Vec<P>) {
        routes.sort_unstable();
        let mut lengths: Vec<u8> = routes.iter().map(|route| route.len()).collect();
        lengths.sort_unstable();
        lengths.dedup();
        let family = kind_of::<P>(0)..=kind_of::<P>(P::WIDTH);
        for place in self.tags.places() {
            let slot = self.slot(place);
            let ([low, high], kind) = slot.block();
            let address = P::address(u128::from(high) << 64 | u128::from(low));
            let outdates = |len: &u8| {
                kind_of::<P>(*len) <= kind
                    && slot.yields_to(*len)
                    && routes.binary_search(&P::new(address, *len)).is_ok()
            };
            if family.contains(&kind) && lengths.iter().any(outdates) {
                self.tags.clear(place);
            }
        }
    }
}
