//! How a node lies in memory, which follows from the types alone.
//!
//! A node is one allocation. Each of its entries is a *row*, with a cell in each column:
//!
//! ```text
//! header | shared prefix | keys or heads | payloads | hashes | summary | children | counts | learned tiers
//! ```
//!
//! A leaf, which is a node of tier 0, ends before the children. What the cells hold depends on the types:
//!
//! | key | value | in the node | elsewhere |
//! |---|---|---|---|
//! | plain or small | plain | the key and the value, and the hash of a small key | |
//! | plain or small | any other | a clone of the key, and a pointer | a [`Pair`] |
//! | bytes | any | the key's [head](super::heads), and a pointer | a [`Pair`] |
//! | any other | any | a pointer | a [`Pair`] |
//!
//! So copying a node never clones a value, and a value that is not plain has one address for life.
//!
//! Unsafe code relies on these offsets, and on [`Schema::of`] agreeing with [`holds_keys`] and [`is_inline`].

use std::alloc::Layout;
use std::mem::needs_drop;

use super::WIDTH;
use super::heads::SharedPrefix;
use super::kinds::{fits_a_cell, is_bytes, is_plain};
use super::node::{BytesOfPair, Header, Link, Pair, destroy_node, list_subtree};
use crate::reclaim::{Kind, block_layout, layout_of};

/// Whether nodes have a column of keys, as they do if the key is plain or small.
#[inline]
pub(crate) fn holds_keys<K>() -> bool {
    (const { fits_a_cell::<K>() }) && !is_bytes::<K>()
}

/// Whether an entry lies wholly in its node, and has no [`Pair`].
#[inline]
pub(crate) fn is_inline<K, V>() -> bool {
    holds_keys::<K>() && is_plain::<V>()
}

/// Where a column begins, and the size of each of its cells.
#[derive(Clone, Copy)]
pub(super) struct Column {
    pub(super) start: usize,
    pub(super) cell: usize,
}

/// A tree's types, as data. Code that is given this is compiled once for all trees. Where it is inlined
/// into code that knows the types, an optimised build folds the schema to constants.
pub(super) struct Schema {
    pub(super) keys: Column,
    pub(super) payloads: Column,
    pub(super) hashes: Column,
    pub(super) summary: Column,
    pub(super) children: Column,
    pub(super) counts: Column,
    pub(super) learned: Column,
    pub(super) leaf: Layout,
    pub(super) inner: Layout,
    /// How a node is freed, alone and with all that is under it.
    pub(super) node: Kind,
    pub(super) subtree: Kind,
    /// The size of a pair and how it is freed, unless entries are inline.
    pub(super) pair: Option<(usize, Kind)>,
    /// Present if the column of keys has heads.
    pub(super) bytes_of_pair: Option<BytesOfPair>,
}

impl Schema {
    #[cfg_attr(not(debug_assertions), inline(always))]
    #[cfg_attr(debug_assertions, inline)]
    pub(super) fn of<K, V, S>() -> &'static Self {
        type Pointer = *const ();
        // Each of these takes a while in a build that is not optimised, so each is worked out once.
        let is_plain_key = is_plain::<K>();
        let has_heads = !is_plain_key && is_bytes::<K>();
        let holds_keys = is_plain_key || !has_heads && fits_a_cell::<K>();
        let is_inline = holds_keys && is_plain::<V>();
        match (is_plain_key, holds_keys, is_inline, has_heads) {
            (true, _, true, _) => const { &Self::new::<K, V, S, K, V, ()>(true, false) },
            (_, _, true, _) => const { &Self::new::<K, V, S, K, V, u64>(true, false) },
            (_, true, ..) => const { &Self::new::<K, V, S, K, Pointer, ()>(false, false) },
            (.., true) => const { &Self::new::<K, V, S, u64, Pointer, ()>(false, true) },
            _ => const { &Self::new::<K, V, S, (), Pointer, ()>(false, false) },
        }
    }

    /// The last three types are those of the cells in the first three columns.
    const fn new<K, V, S, Key, Payload, Hash>(is_inline: bool, has_heads: bool) -> Self {
        const fn add<T>(end: &mut usize, cells: usize) -> Column {
            let (start, cell) = (end.next_multiple_of(align_of::<T>()), size_of::<T>());
            *end = start + cell * cells;
            Column { start, cell }
        }
        let end = &mut size_of::<Header>();
        add::<SharedPrefix>(end, has_heads as usize);
        let keys = add::<Key>(end, WIDTH);
        let payloads = add::<Payload>(end, WIDTH);
        let hashes = add::<Hash>(end, WIDTH);
        let summary = add::<S>(end, 1);
        let leaf = block_layout(*end, align_of::<S>());
        let children = add::<Link>(end, WIDTH + 1);
        let counts = add::<usize>(end, WIDTH + 1);
        let learned = add::<u8>(end, WIDTH + 1);
        let inner = block_layout(*end, align_of::<S>());
        Self {
            keys,
            payloads,
            hashes,
            summary,
            children,
            counts,
            learned,
            leaf,
            inner,
            node: Kind::of(inner, needs_drop::<S>(), destroy_node::<K, V, S>),
            subtree: Kind::Whole(list_subtree::<K, V, S>),
            pair: match is_inline {
                true => None,
                false => Some((layout_of::<Pair<K, V>>().size(), Pair::<K, V>::KIND)),
            },
            bytes_of_pair: match has_heads {
                true => Some(Pair::<K, V>::key_bytes),
                false => None,
            },
        }
    }

    #[inline(always)]
    pub(super) fn layout(&self, tier: u8) -> Layout {
        if tier == 0 { self.leaf } else { self.inner }
    }

    /// The bytes that an entry takes outside its node.
    #[inline(always)]
    pub(super) fn pair_bytes(&self) -> usize {
        self.pair.as_ref().map_or(0, |(size, _)| *size)
    }
}
