//! The routes of a front that may not hold them all.

use std::collections::BTreeMap;
use std::ops::Bound;

use ipnet::IpNet;

/// Prefixes that do not overlap. A limited front has every route within them, and no other.
#[derive(Default)]
pub(crate) struct Selection {
    /// Each with the number of routes within it.
    roots: BTreeMap<IpNet, usize>,
    len: usize,
    /// Where the last search for a cold prefix stopped.
    hand: Option<IpNet>,
}

impl Selection {
    /// How many prefixes are compared to find a cold one.
    const SAMPLE: usize = 16;

    /// The number of routes.
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// The selected prefix that holds all of `net`.
    pub(super) fn root_of(&self, net: IpNet) -> Option<IpNet> {
        let (root, _) = self.roots.range(..=net).next_back()?;
        root.contains(&net).then_some(*root)
    }

    /// The selected prefixes within `net`, each with its number of routes.
    pub(super) fn within(&self, net: IpNet) -> impl Iterator<Item = (IpNet, usize)> {
        let later = self.roots.range(net..).map(|(root, len)| (*root, *len));
        later.take_while(move |(root, _)| net.contains(root))
    }

    /// Drops the selected prefixes within `root`, and selects `root` itself unless `routes` is zero.
    pub(super) fn set(&mut self, root: IpNet, routes: usize) {
        for (inner, len) in self.within(root).collect::<Vec<_>>() {
            self.roots.remove(&inner);
            self.len -= len;
        }
        if routes > 0 {
            self.roots.insert(root, routes);
            self.len += routes;
        }
    }

    /// The coldest of the next few prefixes outside `spared`, and its heat.
    pub(super) fn next_cold(
        &mut self,
        spared: IpNet,
        heat: &dyn Fn(IpNet) -> u64,
    ) -> Option<(u64, IpNet)> {
        let start = self.hand.map_or(Bound::Unbounded, Bound::Excluded);
        let later = self.roots.range((start, Bound::Unbounded));
        let round = later.chain(&self.roots).map(|(root, _)| *root);
        let sample = round
            .filter(|root| !spared.contains(root))
            .take(Self::SAMPLE);
        let sample = sample.inspect(|root| self.hand = Some(*root));
        sample.map(|root| (heat(root), root)).min()
    }
}
