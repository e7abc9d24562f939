//! Keeps a front in step with its table, and under a limit chooses the routes for it.
//!
//! Each write patches the block that holds its route before it is published. So a front has only routes
//! of its own version, which is why its blocks may point to their values.

use std::cmp::Reverse;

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
    pub(in crate::route) front: &'a mut RouteFront<V>,
    pub(in crate::route) arena: Arena<'a>,
}

pub(in crate::route) struct RouteCompiler {
    /// The most routes that the front may have.
    capacity: usize,
    /// It is empty unless the front's coverage is `Selected`.
    selection: Selection,
}

fn count_within<V>(routes: &Routes<V>, net: IpNet) -> usize {
    as_key!(net, |prefix| routes.within(prefix).len())
}

impl RouteCompiler {
    /// Replaces the front with one that has all the routes or, if they are too many, none of them yet.
    pub(in crate::route) fn new<V>(edit: &mut FrontEdit<'_, V>, capacity: usize) -> Self {
        edit.front.clear(&mut edit.arena);
        if edit.routes.count() > capacity && capacity > 0 {
            edit.front.coverage = RouteCoverage::Selected;
        } else if capacity > 0 {
            *edit.front = RouteFront::of(edit.routes, &mut edit.arena);
        }
        Self {
            capacity,
            selection: Selection::default(),
        }
    }

    /// Patches the front for a route that has changed, or that has joined or left the selection.
    fn update<V>(&mut self, edit: &mut FrontEdit<'_, V>, net: IpNet) {
        let has_all = edit.front.coverage == RouteCoverage::Everything;
        let wanted = |route| has_all || self.selection.root_of(route).is_some();
        as_key!(net, |prefix| edit.front.update(
            edit.routes,
            prefix,
            &wanted,
            &mut edit.arena
        ));
    }

    /// Puts the `len` routes within `root` into the front, or with `len` zero takes them out.
    fn select<V>(&mut self, edit: &mut FrontEdit<'_, V>, root: IpNet, len: usize) {
        self.selection.set(root, len);
        edit.front.len = self.selection.len();
        as_key!(root, |root| for (route, _) in edit.routes.within(root) {
            self.update(edit, route.to_net());
        });
    }

    /// Takes in the changes of one write. It returns `None` if the table has crossed the capacity, and
    /// must be compiled anew.
    pub(in crate::route) fn follow<V>(
        mut self,
        edit: &mut FrontEdit<'_, V>,
        changes: &[IpNet],
    ) -> Option<Self> {
        let len = edit.routes.count();
        match edit.front.coverage {
            RouteCoverage::Nothing => {}
            RouteCoverage::Everything if len <= self.capacity => {
                changes.iter().for_each(|net| self.update(edit, *net));
                edit.front.len = len;
            }
            // Without the margin, a table at its limit would be compiled at every other write.
            RouteCoverage::Selected if len + len / 8 > self.capacity => {
                self.follow_selected(edit, changes);
            }
            _ => return None,
        }
        Some(self)
    }

    fn follow_selected<V>(&mut self, edit: &mut FrontEdit<'_, V>, changes: &[IpNet]) {
        let mut touched = Vec::new();
        for net in changes {
            if let Some(root) = self.selection.root_of(*net) {
                self.update(edit, *net);
                touched.push(root);
            }
        }
        // The counts come last, because a prefix that has left the selection takes no more patches.
        touched.sort_unstable();
        touched.dedup();
        for root in touched {
            let len = count_within(edit.routes, root);
            self.selection.set(root, len);
            if len > MOST_INSIDE || self.selection.len() > self.capacity {
                self.select(edit, root, 0);
            }
        }
        edit.front.len = self.selection.len();
    }

    /// Selects those of `nominees` that fit, hottest first, in place of colder routes if it must.
    pub(in crate::route) fn admit<V>(
        &mut self,
        edit: &mut FrontEdit<'_, V>,
        mut nominees: Vec<IpNet>,
        heat: &dyn Fn(IpNet) -> u64,
    ) -> Recompiled {
        let mut result = Recompiled::default();
        if edit.front.coverage != RouteCoverage::Selected {
            return result;
        }
        nominees.sort_by_cached_key(|net| Reverse(heat(*net)));
        'nominees: for net in nominees {
            let len = count_within(edit.routes, net);
            let fits = (1..=self.capacity.min(MOST_INSIDE)).contains(&len);
            if !fits || self.selection.root_of(net).is_some() {
                continue;
            }
            let held: usize = self.selection.within(net).map(|(_, len)| len).sum();
            while self.selection.len() - held + len > self.capacity {
                let Some((cold, root)) = self.selection.next_cold(net, heat) else {
                    continue 'nominees;
                };
                result.threshold = cold;
                if cold >= heat(net) {
                    continue 'nominees;
                }
                self.select(edit, root, 0);
                result.is_changed = true;
            }
            self.select(edit, net, len);
            (result.is_changed, result.was_worthwhile) = (true, true);
        }
        result
    }
}
