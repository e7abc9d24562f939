//! The tries of one version, and what they answer.
//!
//! Nearly all routes are /24 or shorter, or /48 in IPv6. The few longer ones have a trie of their
//! own, so that they do not deepen the common path, and a mark in the first trie says where to try it.

use ipnet::IpNet;

use super::block::Cell;
use super::node::TrieNode;
use super::runs::{Editor, Key};
use super::trie::{BATCH, Band, Patch, PlacedRoute, Wide};
use crate::hint::unlikely;
use crate::reclaim::{Garbage, Ledger};
use crate::route::matching::{Route, RouteTree, covering};
use crate::route::prefix::{Prefix, V4, V6};
use crate::route::trees::{Family, Routes};

/// How a family's routes are divided between its tries.
pub(in crate::route) trait Banded: Family {
    type ShortKey: Key;
    type LongKey: Key;
    const LONGEST_SHORT: u8;

    fn short_key(address: Self::Address) -> Self::ShortKey;
    fn long_key(address: Self::Address) -> Self::LongKey;
}

impl Banded for V4 {
    type ShortKey = u32;
    type LongKey = u32;
    const LONGEST_SHORT: u8 = 24;

    #[inline(always)]
    fn short_key(address: u32) -> u32 {
        address
    }

    #[inline(always)]
    fn long_key(address: u32) -> u32 {
        address
    }
}

impl Banded for V6 {
    type ShortKey = u64;
    type LongKey = u128;
    const LONGEST_SHORT: u8 = 48;

    #[inline(always)]
    fn short_key(address: u128) -> u64 {
        (address >> 64) as u64
    }

    #[inline(always)]
    fn long_key(address: u128) -> u128 {
        address
    }
}

#[inline(always)]
fn bands<P: Banded>() -> (Band, Band) {
    let short = Band {
        shortest: 0,
        longest: P::LONGEST_SHORT,
        editor: Editor {
            key_bytes: size_of::<P::ShortKey>(),
        },
    };
    let long = Band {
        shortest: P::LONGEST_SHORT + 1,
        longest: P::WIDTH,
        editor: Editor {
            key_bytes: size_of::<P::LongKey>(),
        },
    };
    (short, long)
}

fn widen<P: Prefix>(prefix: P) -> Wide {
    Wide::new(
        prefix.first().into() << (Wide::WIDTH - P::WIDTH),
        prefix.len(),
    )
}

fn narrow<P: Prefix>(first: u128, len: u8) -> P {
    P::new(P::address(first >> (Wide::WIDTH - P::WIDTH)), len)
}

fn cell_of<P: Prefix, V>(band: Band, route: Route<'_, P, V>) -> Cell<'_, V> {
    Cell::of(band.level_of(route.key().len()), route)
}

/// Which of its table's routes a front shows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::route) enum RouteCoverage {
    Nothing,
    /// Some, each with all the routes inside it. So a match is right, but finding none proves nothing.
    Selected,
    Everything,
}

/// The route blocks of one version. They are freed as the treap's nodes are, and not by dropping this.
pub(crate) struct RouteFront<V> {
    /// For IPv4 and for IPv6.
    short: [TrieNode<V>; 2],
    long: [TrieNode<V>; 2],
    pub(in crate::route) coverage: RouteCoverage,
    /// The routes that it shows.
    pub(in crate::route) len: usize,
}

#[inline(always)]
fn family<P: Prefix>() -> usize {
    usize::from(P::WIDTH == V6::WIDTH)
}

impl<V> Default for RouteFront<V> {
    fn default() -> Self {
        Self {
            short: [TrieNode::Leaf(None), TrieNode::Leaf(None)],
            long: [TrieNode::Leaf(None), TrieNode::Leaf(None)],
            coverage: RouteCoverage::Nothing,
            len: 0,
        }
    }
}

/// For each address of a batch, the length and the value of its match.
pub(in crate::route) struct Matches<'a, V> {
    pub(in crate::route) lens: [u8; BATCH],
    pub(in crate::route) values: [Option<&'a V>; BATCH],
}

/// Lookups. Each takes the `routes` that this front was published with.
impl<V> RouteFront<V> {
    /// The length and value of the longest match that it shows.
    #[inline(always)]
    pub(in crate::route) fn find<'a, P: Banded>(
        &'a self,
        routes: &'a Routes<V>,
        address: P::Address,
    ) -> Option<(u8, &'a V)> {
        let (trie, key) = (&self.short[family::<P>()], P::short_key(address));
        let in_leaf = if P::WIDTH == V4::WIDTH {
            trie.in_shallow_leaf(key)
        } else {
            trie.in_leaf(key)
        };
        if in_leaf.is_final() {
            let len = bands::<P>().0.len_of(in_leaf.level());
            return Some((len, in_leaf.value(P::tree(routes))?));
        }
        self.find_elsewhere::<P>(routes, address, in_leaf)
    }

    /// Finds the longer or shorter route that may hold an address whose leaf is not final.
    #[inline(never)]
    fn find_elsewhere<'a, P: Banded>(
        &'a self,
        routes: &'a Routes<V>,
        address: P::Address,
        mut cell: Cell<'a, V>,
    ) -> Option<(u8, &'a V)> {
        if cell.level() == 0 {
            let above = self.short[family::<P>()].above_leaf(P::short_key(address));
            cell = above.with_mark(cell.is_marked());
        }
        let (len, value) = self.answer::<P>(routes, address, cell);
        Some((len, value?))
    }

    /// As [`find`](Self::find) for each of `addresses` that has a bit in `wanted`.
    #[inline(always)]
    pub(in crate::route) fn find_many<'a, P: Banded>(
        &'a self,
        routes: &'a Routes<V>,
        (addresses, wanted): (&[P::Address; BATCH], u64),
        matches: &mut Matches<'a, V>,
    ) {
        let key = |at: usize| P::short_key(addresses[at]);
        self.short[family::<P>()].find_many(
            key,
            wanted,
            #[inline(always)]
            |at, cell| {
                (matches.lens[at], matches.values[at]) =
                    self.answer::<P>(routes, addresses[at], cell);
            },
        );
    }

    /// The length and value for an address that has this cell in the trie of short routes.
    #[inline(always)]
    fn answer<'a, P: Banded>(
        &'a self,
        routes: &'a Routes<V>,
        address: P::Address,
        short: Cell<'a, V>,
    ) -> (u8, Option<&'a V>) {
        if short.is_marked() {
            unlikely();
            if let Some((len, value)) = self.find_long::<P>(routes, address) {
                return (len, Some(value));
            }
        }
        let len = bands::<P>().0.len_of(short.level());
        (len, short.value(P::tree(routes)))
    }

    #[inline(never)]
    fn find_long<'a, P: Banded>(
        &'a self,
        routes: &'a Routes<V>,
        address: P::Address,
    ) -> Option<(u8, &'a V)> {
        let (trie, key) = (&self.long[family::<P>()], P::long_key(address));
        let in_leaf = Some(trie.in_leaf(key)).filter(|cell| cell.level() != 0);
        let cell = in_leaf.unwrap_or_else(|| trie.above_leaf(key));
        let value = cell.value(P::tree(routes))?;
        Some((bands::<P>().1.len_of(cell.level()), value))
    }
}

/// The writer's side.
impl<V> RouteFront<V> {
    /// Another handle to the same blocks. Changes that a later write makes do not show in it.
    ///
    /// # Safety
    ///
    /// It is read only while they are allocated, and of the two only one is changed or retired.
    pub(in crate::route) unsafe fn alias(&self) -> Self {
        // SAFETY: the caller's promise.
        let alias = |trie: &TrieNode<V>| unsafe { trie.alias() };
        Self {
            short: self.short.each_ref().map(alias),
            long: self.long.each_ref().map(alias),
            ..*self
        }
    }

    /// # Safety
    ///
    /// What is listed is used as [`Garbage::new`] requires.
    pub(in crate::route) unsafe fn list_garbage(&self, list: &mut dyn FnMut(Garbage)) {
        let tries = self.short.iter().chain(&self.long);
        // SAFETY: the caller's promise.
        (tries.filter_map(|trie| unsafe { trie.garbage() })).for_each(list);
    }

    pub(super) fn clear(&mut self, ledger: &mut Ledger) {
        let tries = self.short.iter_mut().chain(&mut self.long);
        tries.for_each(|trie| trie.replace(TrieNode::Leaf(None), ledger));
        (self.coverage, self.len) = (RouteCoverage::Nothing, 0);
    }

    /// A front that shows all of `routes`. O(n).
    pub(super) fn of(routes: &Routes<V>, ledger: &mut Ledger) -> Self {
        fn tries<P: Banded, V>(
            tree: &RouteTree<P, V>,
            ledger: &mut Ledger,
        ) -> (TrieNode<V>, TrieNode<V>) {
            let (short_band, long_band) = bands::<P>();
            let mut short: Vec<PlacedRoute<'_, V>> = Vec::with_capacity(tree.len());
            let (mut long, mut last_marked) = (Vec::new(), None);
            for route in tree.iter().entries() {
                let prefix = widen(*route.key());
                if prefix.len() <= short_band.longest {
                    short.push((prefix, cell_of(short_band, route)));
                    continue;
                }
                long.push((prefix, cell_of(long_band, route)));
                let marked = Wide::new(prefix.first(), short_band.longest);
                if last_marked.replace(marked) != Some(marked) {
                    short.push((marked, Cell::NONE));
                }
            }
            (
                short_band.compile(0, &short, ledger),
                long_band.compile(0, &long, ledger),
            )
        }
        let (v4, v6) = (tries(&routes.v4, ledger), tries(&routes.v6, ledger));
        Self {
            short: [v4.0, v6.0],
            long: [v4.1, v6.1],
            coverage: RouteCoverage::Everything,
            len: routes.count(),
        }
    }

    /// Brings the addresses of `prefix` up to date with its route in `routes`, or with the lack of
    /// one. Only routes that it `shows` are put in.
    pub(super) fn update<P: Banded>(
        &mut self,
        routes: &Routes<V>,
        prefix: P,
        shows: &dyn Fn(IpNet) -> bool,
        ledger: &mut Ledger,
    ) {
        let longest_over = |band: Band, inner: Wide| {
            let inner = narrow::<P>(inner.first(), inner.len());
            let route = covering(P::tree(routes), inner).next();
            let shown = route.filter(|route| shows(route.key().to_net()));
            shown.map_or(Cell::NONE, |route| cell_of(band, route))
        };
        let ((short_band, long_band), prefix) = (bands::<P>(), widen(prefix));
        let (short, long) = (
            &mut self.short[family::<P>()],
            &mut self.long[family::<P>()],
        );
        let mut change = (prefix, Patch::Route);
        if prefix.len() > short_band.longest {
            long_band.apply(
                long,
                0,
                change,
                &|inner| longest_over(long_band, inner),
                ledger,
            );
            let around = Wide::new(prefix.first(), short_band.longest);
            let key = P::short_key(narrow::<P>(around.first(), around.len()).first());
            change = match (
                short.in_leaf(key).is_marked(),
                long_band.has_any_within(long, around),
            ) {
                (false, true) => (around, Patch::Mark),
                (true, false) => (around, Patch::Unmark),
                _ => return,
            };
        }
        short_band.apply(
            short,
            0,
            change,
            &|inner| longest_over(short_band, inner),
            ledger,
        );
    }

    pub(in crate::route) fn bytes(&self) -> usize {
        self.short
            .iter()
            .chain(&self.long)
            .map(TrieNode::memory_bytes)
            .sum()
    }
}
