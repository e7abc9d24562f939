//! The route table's front: hot blocks of addresses, each with the one longest match that all its
//! addresses share.
//!
//! Blocks come in a few fixed lengths, so a lookup is a few hashed probes at most. Slots own a share
//! of their values, so the front can be wrong, if it fails to forget, but never unsound.

use ipnet::IpNet;

use super::lengths::Lengths;
use super::prefix::{Either, Prefix, V6};
use crate::engine::front::{Place, Tags};
use crate::hash::KeyHasher;
use crate::treap::Held;
use crate::treap::simd::prefetch;

/// Sixteen bytes. An `Option` for the route, or an IPv6 address in place, would take more.
enum Slot<V> {
    Unrouted {
        address: u32,
        len: u8,
    },
    Routed {
        address: u32,
        len: u8,
        matched: u8,
        value: Held<V>,
    },
    /// An index into the IPv6 blocks.
    V6(u32),
}

/// The length and value of a block's longest match, if it has one.
type Answer<T> = Option<(u8, T)>;

/// A block's first address, length and answer.
type Block<'a, P, V> = (<P as Prefix>::Address, u8, Answer<&'a Held<V>>);

/// Whether a change to an overlapping route of this length can alter the answer. A longer match
/// hides it, which is why a new default route leaves most of the front alone.
fn yields_to<T>(answer: Answer<T>, len: u8) -> bool {
    answer.is_none_or(|(matched, _)| matched <= len)
}

pub(crate) struct BlockFront<V> {
    pub(super) tags: Tags,
    slots: Box<[Slot<V>]>,
    v6: Vec<(V6, Answer<Held<V>>)>,
    pub(super) lengths: Lengths,
}

impl<V> BlockFront<V> {
    pub(super) fn new(buckets: usize) -> Self {
        let tags = Tags::new(buckets);
        let slots = (0..tags.slots())
            .map(|_| Slot::Unrouted { address: 0, len: 0 })
            .collect();
        let lengths = Lengths::new(tags.slots());
        Self {
            tags,
            slots,
            v6: Vec::new(),
            lengths,
        }
    }

    pub(super) fn memory_bytes(&self) -> usize {
        size_of_val(&*self.slots)
            + size_of_val(&*self.v6)
            + self.tags.slots()
            + self.lengths.memory_bytes()
    }

    pub(super) fn add<P: Prefix>(
        &mut self,
        block: P,
        hash: u64,
        way: usize,
        answer: Answer<Held<V>>,
    ) {
        let Some(place) = self.tags.claim(hash, way) else {
            return;
        };
        let (bits, len): (u128, _) = (block.first().into(), block.len());
        self.lengths.add(block);
        self.slots[self.tags.index(place)] = match answer {
            _ if P::WIDTH == V6::WIDTH => {
                self.v6.push(((bits, len), answer));
                Slot::V6(self.v6.len() as u32 - 1)
            }
            Some((matched, value)) => Slot::Routed {
                address: bits as u32,
                len,
                matched,
                value,
            },
            None => Slot::Unrouted {
                address: bits as u32,
                len,
            },
        };
    }

    /// The block in a slot, if it is of this family.
    #[inline]
    fn at<P: Prefix>(&self, place: Place) -> Option<Block<'_, P, V>> {
        let (bits, len, answer) = match (&self.slots[self.tags.index(place)], P::WIDTH == V6::WIDTH)
        {
            (
                Slot::Routed {
                    address,
                    len,
                    matched,
                    value,
                },
                false,
            ) => ((*address).into(), *len, Some((*matched, value))),
            (Slot::Unrouted { address, len }, false) => ((*address).into(), *len, None),
            (Slot::V6(index), true) => {
                let ((bits, len), answer) = &self.v6[*index as usize];
                (
                    *bits,
                    *len,
                    answer.as_ref().map(|(matched, value)| (*matched, value)),
                )
            }
            _ => return None,
        };
        Some((P::address(bits), len, answer))
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: u64) {
        prefetch(
            self.slots
                .as_ptr()
                .wrapping_add(self.tags.index(self.tags.likeliest(hash))),
        );
    }

    /// The slot and answer for `block`, if it is here.
    #[inline(always)]
    pub(super) fn find<P: Prefix>(&self, block: P, hash: u64) -> Option<(Place, Answer<&Held<V>>)> {
        for place in self.tags.matches(hash) {
            if let Some((address, len, answer)) = self.at::<P>(place)
                && (address, len) == (block.first(), block.len())
            {
                return Some((place, answer));
            }
        }
        None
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
            for len in self.lengths.anywhere::<P>() {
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
                    if let Some((place, answer)) = self.find(block, hasher.hash(&block))
                        && yields_to(answer, route.len())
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
        for place in self.tags.places() {
            let Some((address, block_len, answer)) = self.at::<P>(place) else {
                continue;
            };
            let outdates = |&len: &u8| {
                len <= block_len
                    && yields_to(answer, len)
                    && routes.binary_search(&P::new(address, len)).is_ok()
            };
            if lengths.iter().any(outdates) {
                self.tags.clear(place);
            }
        }
    }
}
