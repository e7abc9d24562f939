//! Longest-prefix match in a tree of one family's routes.
//!
//! The longest match for an address is the last route before it, in key order, that reaches as far
//! as it. Each subtree knows how far its routes reach, so those that fall short are passed over whole.

use super::prefix::Prefix;
use crate::treap::{Cursor, Entry, Node, Side, Summary, Tree};

/// The greatest last address of some routes. For no routes it is zero, which at worst makes a
/// search for address zero visit a subtree in vain.
#[derive(Clone, Copy)]
pub(super) struct Reach<A>(A);

impl<P: Prefix, V> Summary<P, V> for Reach<P::Address> {
    #[inline]
    fn empty() -> Self {
        Self(P::Address::default())
    }

    #[inline]
    fn of(prefix: &P, _: &V) -> Self {
        Self(prefix.last())
    }

    #[inline]
    fn combine(&self, later: &Self) -> Self {
        Self(self.0.max(later.0))
    }
}

pub(super) type RouteTree<P, V> = Tree<P, V, Reach<<P as Prefix>::Address>>;
pub(super) type Route<'a, P, V> = Entry<'a, P, V, Reach<<P as Prefix>::Address>>;
pub(super) type Gap<'a, P, V> = Cursor<'a, P, V, Reach<<P as Prefix>::Address>>;

/// The gap after every route that starts at or before `address`.
#[inline]
pub(super) fn gap_at<P: Prefix, V>(tree: &RouteTree<P, V>, address: P::Address) -> Gap<'_, P, V> {
    tree.seek(&P::new(address, P::WIDTH + 1))
}

/// The last route before `gap` that reaches `address`.
#[inline]
fn last_reaching<'a, P: Prefix, V>(
    gap: &Gap<'a, P, V>,
    address: P::Address,
) -> Option<Route<'a, P, V>> {
    gap.frames().iter().rev().find_map(|&(node, index)| {
        // The nearest route is the usual answer, and its key is at hand where the summary may not be.
        let nearest = node.entry(index.checked_sub(1)?);
        if nearest.key().last() >= address {
            return Some(nearest);
        }
        let reach = node.summaries_before().get(index).unwrap_or(node.summary());
        if reach.0 >= address {
            last_within(node, index, address)
        } else {
            None
        }
    })
}

/// The last route that reaches `address`, of those in the subtree of `node` before child `end`.
fn last_within<P: Prefix, V>(
    mut node: &Node<P, V, Reach<P::Address>>,
    mut end: usize,
    address: P::Address,
) -> Option<Route<'_, P, V>> {
    loop {
        end = end.checked_sub(1)?;
        if node.entry(end).key().last() >= address {
            return Some(node.entry(end));
        }
        // A child that reaches holds the answer, so there is no need to come back from it.
        while let Some(child) = node.child(end).filter(|child| child.summary().0 >= address) {
            (node, end) = (child, child.len());
        }
    }
}

/// The longest route that holds `address`.
#[inline]
pub(super) fn longest_match<P: Prefix, V>(
    tree: &RouteTree<P, V>,
    address: P::Address,
) -> Option<Route<'_, P, V>> {
    last_reaching(&gap_at(tree, address), address)
}

/// The routes that hold all of `prefix`, longest first.
pub(super) fn covering<P: Prefix, V>(
    tree: &RouteTree<P, V>,
    prefix: P,
) -> impl Iterator<Item = Route<'_, P, V>> {
    let next_from =
        move |key: &P, side| last_reaching(&tree.seek(key).into_gap(side), prefix.last());
    std::iter::successors(next_from(&prefix, Side::After), move |route| {
        next_from(route.key(), Side::Before)
    })
}
