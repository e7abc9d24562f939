//! Translates between routes, which users know, and the blocks of addresses that the engine counts.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use ipnet::IpNet;

use super::matching::match_and_block;
use super::prefix::{Prefix, as_key};
use super::table::{Family, Routes};
use crate::hash::KeyHasher;
use crate::oracle::subject::Subject;

/// Adds up the counts of blocks by the route that they match, and returns the `n` hottest.
pub(super) fn hottest_routes<V>(
    routes: &Routes<V>,
    blocks: Vec<(u64, &Subject, u64)>,
    n: usize,
) -> Vec<(IpNet, u64)> {
    let mut totals = BTreeMap::<IpNet, u64>::new();
    for (_, block, count) in blocks {
        let Some(block) = block.key::<IpNet>() else {
            continue;
        };
        let matched = as_key!(*block, |block| {
            match_and_block(routes.tree_of(block), block.first())
                .0
                .map(|route| route.key().to_net())
        });
        if let Some(route) = matched {
            *totals.entry(route).or_default() += count;
        }
    }
    let mut totals: Vec<_> = totals.into_iter().collect();
    totals.sort_by_key(|(_, count)| Reverse(*count));
    totals.truncate(n);
    totals
}

/// Shares `weight` evenly among the blocks of `net` that no longer route takes from it. Each comes
/// with its hash.
pub(super) fn weigh_blocks<P: Family, V>(
    routes: &Routes<V>,
    hasher: &KeyHasher,
    net: P,
    weight: u64,
) -> Vec<(Subject, u64, u64)> {
    /// A very short prefix has more blocks than are worth guessing among.
    const MOST_STEPS: usize = 512;
    let mut blocks = Vec::new();
    let mut next = Some(net.first());
    for _ in 0..MOST_STEPS {
        let Some(address) = next else { break };
        let (route, block) = match_and_block(P::tree(routes), address);
        let longer = route
            .map(|route| *route.key())
            .filter(|route| route.len() > net.len());
        blocks.extend(longer.is_none().then_some(block));
        let passed = longer.unwrap_or(block).last();
        next = (passed < net.last()).then(|| P::address(passed.into() + 1));
    }
    let shares = blocks.len() as u64;
    let share = |(index, block): (u64, P)| {
        (
            Subject::of_key(block.to_net()),
            hasher.hash(&block),
            weight / shares + u64::from(index < weight % shares),
        )
    };
    (0..).zip(blocks).map(share).collect()
}
