//! Longest-prefix match in a tree of one family's routes.
//!
//! The longest match for an address is the last route before it, in key order, that reaches as far
//! as it. Each subtree knows how far its routes reach, so those that fall short are passed over whole.

use super::prefix::Prefix;
use crate::treap::{Entry, Node, Summary, Tree};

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
type RouteNode<'a, P, V> = Node<'a, P, V, Reach<<P as Prefix>::Address>>;

/// A key that sorts after every route that starts at or before `address`, and before the rest.
#[inline]
pub(super) fn key_after<P: Prefix>(address: P::Address) -> P {
    P::new(address, P::WIDTH + 1)
}

/// The last route in the subtree of `node` that reaches `address`. With a `limit`, only routes that sort
/// before that count.
fn last_reaching<'a, P: Prefix, V>(
    node: RouteNode<'a, P, V>,
    limit: Option<&P>,
    address: P::Address,
) -> Option<Route<'a, P, V>> {
    let (end, limit) = match limit.map(|limit| node.search(limit)) {
        Some(Err(index)) => (index, limit),
        Some(Ok(index)) => (index, None),
        None => (node.len(), None),
    };
    let under = |index: usize, limit: Option<&P>| {
        // The nearest routes are the usual answer, so the child with the limit is not asked how far it reaches.
        let reaches = |child: &RouteNode<'a, P, V>| {
            limit.is_some() || child.summary().is_none_or(|reach| reach.0 >= address)
        };
        last_reaching(node.child(index).filter(reaches)?, limit, address)
    };
    let at_or_before = |index: usize| {
        Some(node.entry(index))
            .filter(|route| route.key().last() >= address)
            .or_else(|| under(index, None))
    };
    under(end, limit).or_else(|| (0..end).rev().find_map(at_or_before))
}

/// The longest route that holds `address`.
#[inline]
pub(super) fn longest_match<P: Prefix, V>(
    tree: &RouteTree<P, V>,
    address: P::Address,
) -> Option<Route<'_, P, V>> {
    last_reaching(tree.root()?, Some(&key_after(address)), address)
}

/// The routes that hold all of `prefix`, longest first.
pub(super) fn covering<P: Prefix, V>(
    tree: &RouteTree<P, V>,
    prefix: P,
) -> impl Iterator<Item = Route<'_, P, V>> {
    let mut limit = Some(P::new(prefix.first(), prefix.len() + 1));
    std::iter::from_fn(move || {
        let route = last_reaching(tree.root()?, Some(&limit.take()?), prefix.last())?;
        limit = Some(*route.key());
        Some(route)
    })
}
