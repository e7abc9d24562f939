//! Keeps a front in step with its table, and under a limit chooses the routes for it.
//!
//! Each write patches the block that holds its route before it is published. So a front has only routes
//! of its own version, which is why its blocks may point to their values.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use ipnet::IpNet;

use super::front::{RouteCoverage, RouteFront};
use super::memory::Arena;
use super::selection::Selection;
use crate::engine::Recompiled;
use crate::route::prefix::{Prefix, as_key};
use crate::route::trees::Routes;

/// A route is selected with all that are inside it, one patch each, so there must not be too many.
const MOST_INSIDE: usize = 4096;

/// The front of a draft, with the routes that it is to follow.
pub(in crate::route) struct FrontEdit<'a, V> {
    pub(in crate::route) routes: &'a Routes<V>,
    /// The prefixes whose routes have changed since the front last followed them.
    pub(in crate::route) changes: &'a [IpNet],
    /// The most routes that the front may have.
    pub(in crate::route) capacity: usize,
    pub(in crate::route) front: &'a mut RouteFront<V>,
    pub(in crate::route) arena: Arena<'a>,
}

impl<V> FrontEdit<'_, V> {
    /// Replaces the front with one that has all the routes or, if they are too many, none of them yet.
    pub(in crate::route) fn compile(mut self) {
        self.front.clear(&mut self.arena);
        if self.routes.count() > self.capacity && self.capacity > 0 {
            self.front.coverage = RouteCoverage::Selected;
        } else if self.capacity > 0 {
            *self.front = RouteFront::of(self.routes, &mut self.arena);
        }
    }

    fn count_within(&self, net: IpNet) -> usize {
        as_key!(net, |prefix| self.routes.within(prefix).len())
    }

    /// Patches the front for a route that has changed, or that has joined or left the selection.
    fn update(&mut self, selection: &Selection, net: IpNet) {
        let has_all = self.front.coverage == RouteCoverage::Everything;
        let wanted = &|route| has_all || selection.root_of(route).is_some();
        let (front, arena) = (&mut *self.front, &mut self.arena);
        as_key!(net, |prefix| front.update(
            self.routes,
            prefix,
            wanted,
            arena
        ));
    }

    /// Puts the `len` routes within `root` into the front, or with `len` zero takes them out.
    fn select(&mut self, selection: &mut Selection, root: IpNet, len: usize) {
        selection.set(root, len);
        self.front.len = selection.len();
        as_key!(root, |root| for (route, _) in self.routes.within(root) {
            self.update(selection, route.to_net());
        });
    }

    /// Takes in the changes. It returns `false` if the table has crossed the capacity, and must be compiled
    /// anew.
    pub(in crate::route) fn follow(mut self, selection: &mut Selection) -> bool {
        let len = self.routes.count();
        match self.front.coverage {
            RouteCoverage::Nothing => {}
            RouteCoverage::Everything if len <= self.capacity => {
                (self.changes.iter()).for_each(|net| self.update(selection, *net));
                self.front.len = len;
            }
            // Without the margin, a table at its limit would be compiled at every other write.
            RouteCoverage::Selected if len + len / 8 > self.capacity => {
                self.follow_selected(selection);
            }
            _ => return false,
        }
        true
    }

    fn follow_selected(&mut self, selection: &mut Selection) {
        let mut touched = BTreeSet::new();
        for net in self.changes {
            if let Some(root) = selection.root_of(*net) {
                self.update(selection, *net);
                touched.insert(root);
            }
        }
        // The counts come last, because a prefix that has left the selection takes no more patches.
        for root in touched {
            let len = self.count_within(root);
            selection.set(root, len);
            if len > MOST_INSIDE || selection.len() > self.capacity {
                self.select(selection, root, 0);
            }
        }
        self.front.len = selection.len();
    }

    /// Selects those of `nominees` that fit, hottest first, in place of colder routes if it must.
    pub(in crate::route) fn admit(
        mut self,
        selection: &mut Selection,
        mut nominees: Vec<IpNet>,
        heat: &dyn Fn(IpNet) -> u64,
    ) -> Recompiled {
        let mut result = Recompiled::default();
        if self.front.coverage != RouteCoverage::Selected {
            return result;
        }
        nominees.sort_by_cached_key(|net| Reverse(heat(*net)));
        'nominees: for net in nominees {
            let len = self.count_within(net);
            let fits = (1..=self.capacity.min(MOST_INSIDE)).contains(&len);
            if !fits || selection.root_of(net).is_some() {
                continue;
            }
            let held: usize = selection.within(net).map(|(_, len)| len).sum();
            while selection.len() - held + len > self.capacity {
                let Some((cold, root)) = selection.next_cold(net, heat) else {
                    continue 'nominees;
                };
                result.threshold = cold;
                if cold >= heat(net) {
                    continue 'nominees;
                }
                self.select(selection, root, 0);
                result.is_changed = true;
            }
            self.select(selection, net, len);
            (result.is_changed, result.was_worthwhile) = (true, true);
        }
        result
    }
}
