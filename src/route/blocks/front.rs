//! The tries of one version, and what they answer.
//!
//! Nearly all routes are /24 or shorter, or /48 in IPv6. The few longer ones have a trie of their
//! own, so that they do not deepen the common path, and a mark in the first trie says where to try it.

use ipnet::IpNet;

use super::band::{Band, Patch, Wide};
use super::index::{Key, ones};
use super::memory::{Arena, Cell};
use super::trie::{BATCH, Trie};
use crate::route::matching::{RouteTree, covering};
use crate::route::prefix::{Prefix, V4, V6};
use crate::route::trees::{Family, Routes};

/// How a family's routes are divided between its tries.
pub(in crate::route) trait Banded: Family<Address: Key> {
    /// As much of an address as the short routes look at.
    type ShortKey: Key;
    const LONGEST_SHORT: u8;

    const SHORT: Band = Band {
        shortest: 0,
        longest: Self::LONGEST_SHORT,
        list: Self::ShortKey::LIST,
    };
    const LONG: Band = Band {
        shortest: Self::LONGEST_SHORT + 1,
        longest: Self::WIDTH,
        list: Self::Address::LIST,
    };
    /// The place of the family's tries in a front.
    const INDEX: usize = (Self::WIDTH == V6::WIDTH) as usize;
}

impl Banded for V4 {
    type ShortKey = u32;
    const LONGEST_SHORT: u8 = 24;
}

impl Banded for V6 {
    type ShortKey = u64;
    const LONGEST_SHORT: u8 = 48;
}

#[inline(always)]
fn widen<P: Prefix>(address: P::Address) -> u128 {
    address.into() << (Wide::WIDTH - P::WIDTH)
}

#[inline(always)]
fn short_key<P: Banded>(address: P::Address) -> P::ShortKey {
    Key::from_top_of(widen::<P>(address))
}

/// Which of its table's routes a front has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::route) enum RouteCoverage {
    Nothing,
    /// Some, each with all the routes inside it. So a match is right, but finding none proves nothing.
    Selected,
    Everything,
}

/// A trie of short routes and a trie of long ones, for IPv4 and for IPv6.
pub(in crate::route) struct RouteFront<V> {
    short: [Trie<V>; 2],
    long: [Trie<V>; 2],
    pub(in crate::route) coverage: RouteCoverage,
    /// The number of routes that it has.
    pub(in crate::route) len: usize,
}

impl<V> Default for RouteFront<V> {
    fn default() -> Self {
        Self {
            short: [Trie::EMPTY; 2],
            long: [Trie::EMPTY; 2],
            coverage: RouteCoverage::Nothing,
            len: 0,
        }
    }
}

impl<V> RouteFront<V> {
    /// The longest match for `address`.
    #[inline(always)]
    pub(super) fn find<P: Banded>(&self, address: P::Address) -> Cell<'_, V> {
        let (trie, key) = (&self.short[P::INDEX], short_key::<P>(address));
        let in_leaf = match P::WIDTH {
            V4::WIDTH => trie.in_shallow_leaf(key),
            _ => trie.in_leaf(key),
        };
        if in_leaf.is_final() {
            return in_leaf;
        }
        self.find_elsewhere::<P>(address, in_leaf)
    }

    /// The longest match for an address whose cell in its leaf is marked, or has no route.
    #[inline(never)]
    fn find_elsewhere<'a, P: Banded>(
        &'a self,
        address: P::Address,
        in_leaf: Cell<'a, V>,
    ) -> Cell<'a, V> {
        if in_leaf.is_marked() {
            let long = &self.long[P::INDEX];
            let has_route = |cell: &Cell<'_, V>| cell.len().is_some();
            let found = (Some(long.in_leaf(address)).filter(has_route)).or_else(|| {
                [long.above_leaf(address), in_leaf]
                    .into_iter()
                    .find(has_route)
            });
            if let Some(found) = found {
                return found;
            }
        }
        self.short[P::INDEX].above_leaf(short_key::<P>(address))
    }

    /// Gives `found` the longest match for each of `addresses` that has a bit in `wanted`. It may first
    /// give it a cell that is not final.
    #[inline(always)]
    pub(super) fn find_many<'a, P: Banded>(
        &'a self,
        (addresses, wanted): (&[P::Address; BATCH], u64),
        mut found: impl FnMut(usize, Cell<'a, V>),
    ) {
        let (trie, key) = (&self.short[P::INDEX], |at| short_key::<P>(addresses[at]));
        let mut unanswered = 0;
        let covered = trie.in_leaves(key, wanted, |at, mut cell| {
            if cell.is_marked() {
                cell = self.find_elsewhere::<P>(addresses[at], cell);
            }
            unanswered |= u64::from(cell.len().is_none()) << at;
            found(at, cell);
        });
        for at in ones(unanswered & covered) {
            found(at, trie.above_leaf(key(at)));
        }
    }

    /// Takes out every route.
    pub(super) fn clear(&mut self, arena: &mut Arena<'_>) {
        for trie in self.short.iter_mut().chain(&mut self.long) {
            arena.replace(trie, Trie::EMPTY);
        }
        *self = Self::default();
    }

    /// A front that has all of `routes`. O(n).
    pub(super) fn of(routes: &Routes<V>, arena: &mut Arena<'_>) -> Self {
        fn tries<P: Banded, V>(
            tree: &RouteTree<P, V>,
            arena: &mut Arena<'_>,
        ) -> (Trie<V>, Trie<V>) {
            let mut short = Vec::with_capacity(tree.len());
            let (mut long, mut last_marked) = (Vec::new(), None);
            for (prefix, value) in tree.iter() {
                let (first, len) = (widen::<P>(prefix.first()), prefix.len());
                if len <= P::LONGEST_SHORT {
                    short.push(((first, len), Cell::new(len, value)));
                    continue;
                }
                long.push(((first, len), Cell::new(len, value)));
                let marked = Wide::new(first, P::LONGEST_SHORT);
                if last_marked.replace(marked) != Some(marked) {
                    short.push((marked, Cell::NONE));
                }
            }
            (
                P::SHORT.compile(0, &short, arena),
                P::LONG.compile(0, &long, arena),
            )
        }
        let (v4, v6) = (tries(&routes.v4, arena), tries(&routes.v6, arena));
        Self {
            short: [v4.0, v6.0],
            long: [v4.1, v6.1],
            coverage: RouteCoverage::Everything,
            len: routes.count(),
        }
    }

    /// Brings the addresses of `prefix` up to date with its route in `routes`, or with the lack of
    /// one. Only routes that are `wanted` are put in.
    pub(super) fn update<P: Banded>(
        &mut self,
        routes: &Routes<V>,
        prefix: P,
        wanted: &dyn Fn(IpNet) -> bool,
        arena: &mut Arena<'_>,
    ) {
        let covering = &|(first, len): Wide| {
            let route = covering(P::tree(routes), P::new(Key::from_top_of(first), len)).next();
            let route = route.filter(|route| wanted(route.key().to_net()));
            route.map_or(Cell::NONE, |route| {
                Cell::new(route.key().len(), route.value())
            })
        };
        let (short, long) = (&mut self.short[P::INDEX], &mut self.long[P::INDEX]);
        let first = widen::<P>(prefix.first());
        let change = ((first, prefix.len()), Patch::Route);
        if prefix.len() <= P::LONGEST_SHORT {
            return P::SHORT.apply((short, 0), change, covering, arena);
        }
        P::LONG.apply((long, 0), change, covering, arena);
        let around = Wide::new(first, P::LONGEST_SHORT);
        let needs_mark = long.has_any_within(0, around);
        if needs_mark != short.in_leaf(short_key::<P>(prefix.first())).is_marked() {
            P::SHORT.apply(
                (short, 0),
                (around, Patch::Mark(needs_mark)),
                covering,
                arena,
            );
        }
    }

    pub(super) fn tries(&self) -> impl Iterator<Item = &Trie<V>> {
        self.short.iter().chain(&self.long)
    }

    pub(in crate::route) fn memory_bytes(&self) -> usize {
        self.tries().map(Trie::memory_bytes).sum()
    }
}
