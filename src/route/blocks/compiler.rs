//! Keeps the route blocks in step with the table, and under a limit chooses the routes for them.
//!
//! Nothing is left stale. A write patches the one block that holds its route, so every front shows
//! only routes of its own table, which is why its cells may borrow their values.

use std::cmp::Reverse;

use ipnet::IpNet;

use super::front::{RouteCoverage, RouteFront};
use super::selection::Selection;
use crate::engine::{RecompileRequest, Recompiled};
use crate::hash::KeyHasher;
use crate::reclaim::Ledger;
use crate::route::prefix::{Prefix, as_key};
use crate::route::subject::{hash_of, route_of};
use crate::route::trees::Routes;

/// A route is selected with all that are inside it, one patch each, so there must not be too many.
const MOST_INSIDE: usize = 4096;

enum CompilerState {
    Off,
    Selecting(Selection),
    Whole,
}

/// A draft's routes and their front, and its ledger, which frees the blocks that are replaced.
pub(in crate::route) struct FrontEdit<'a, V> {
    pub(in crate::route) routes: &'a Routes<V>,
    pub(in crate::route) front: &'a mut RouteFront<V>,
    pub(in crate::route) ledger: &'a mut Ledger,
}

pub(crate) struct RouteCompiler {
    state: CompilerState,
    capacity: usize,
    hasher: KeyHasher,
}

fn count_within<V>(routes: &Routes<V>, net: IpNet) -> usize {
    as_key!(net, |prefix| routes.within(prefix).len())
}

impl<V> FrontEdit<'_, V> {
    /// Patches the front for a route that has changed, or that it has begun or ceased to show.
    fn update(&mut self, net: IpNet, shows: &dyn Fn(IpNet) -> bool) {
        as_key!(net, |prefix| self.front.update(
            self.routes,
            prefix,
            shows,
            self.ledger
        ));
    }

    /// Puts the routes within `root` into the front, or with `len` zero takes them out.
    fn select(&mut self, selection: &mut Selection, root: IpNet, len: usize) {
        selection.set(root, len);
        self.front.len = selection.len();
        as_key!(root, |root| for (route, _) in self.routes.within(root) {
            self.update(route.to_net(), &|route| selection.root_of(route).is_some());
        });
    }
}

impl RouteCompiler {
    fn holds_all_of(&self, len: usize) -> bool {
        self.capacity > 0 && len <= self.capacity
    }

    /// Selects `net`, in place of colder routes if it must, and notes in `result` what came of that.
    fn admit<V>(
        &mut self,
        edit: &mut FrontEdit<'_, V>,
        net: IpNet,
        heat: &dyn Fn(IpNet) -> u64,
        result: &mut Recompiled,
    ) {
        let CompilerState::Selecting(selection) = &mut self.state else {
            return;
        };
        let len = count_within(edit.routes, net);
        let fits = (1..=selection.capacity().min(MOST_INSIDE)).contains(&len);
        if !fits || selection.root_of(net).is_some() {
            return;
        }
        let held: usize = selection.within(net).map(|(_, len)| len).sum();
        while selection.len() - held + len > selection.capacity() {
            let Some((cold, root)) = selection.next_cold(net, heat) else {
                return;
            };
            result.threshold = cold;
            if cold >= heat(net) {
                return;
            }
            edit.select(selection, root, 0);
            result.is_changed = true;
        }
        edit.select(selection, net, len);
        (result.is_changed, result.was_worthwhile) = (true, true);
    }

    /// Compiles all of `routes`, or if they are too many none of them yet.
    pub(in crate::route) fn start<V>(
        edit: &mut FrontEdit<'_, V>,
        hasher: &KeyHasher,
        capacity: usize,
    ) -> Self {
        edit.front.clear(edit.ledger);
        let state = if capacity == 0 {
            CompilerState::Off
        } else if edit.routes.count() <= capacity {
            *edit.front = RouteFront::of(edit.routes, edit.ledger);
            CompilerState::Whole
        } else {
            edit.front.coverage = RouteCoverage::Selected;
            CompilerState::Selecting(Selection::new(capacity))
        };
        Self {
            state,
            capacity,
            hasher: hasher.clone(),
        }
    }

    /// Takes in the changes of one write, and says whether that went well. If not, it is time to
    /// [start](Self::start) again.
    pub(in crate::route) fn follow<V>(
        &mut self,
        edit: &mut FrontEdit<'_, V>,
        changes: &[IpNet],
    ) -> bool {
        let len = edit.routes.count();
        let starts_over = match self.state {
            CompilerState::Whole => !self.holds_all_of(len),
            // With room to spare, or a table at its limit would be compiled at every other write.
            CompilerState::Selecting(_) => self.holds_all_of(len + len / 8),
            CompilerState::Off => false,
        };
        if starts_over {
            return false;
        }
        match &mut self.state {
            CompilerState::Off => {}
            CompilerState::Whole => {
                for net in changes {
                    edit.update(*net, &|_| true);
                }
                edit.front.len = len;
            }
            CompilerState::Selecting(selection) => {
                let mut touched = Vec::new();
                for net in changes {
                    if let Some(root) = selection.root_of(*net) {
                        edit.update(*net, &|route| selection.root_of(route).is_some());
                        touched.push(root);
                    }
                }
                // Only now, as a prefix that has left the selection takes no more patches.
                touched.sort_unstable();
                touched.dedup();
                for root in touched {
                    let len = count_within(edit.routes, root);
                    selection.set(root, len);
                    if len > MOST_INSIDE || selection.len() > selection.capacity() {
                        edit.select(selection, root, 0);
                    }
                }
                edit.front.len = selection.len();
            }
        }
        true
    }

    /// Admits the nominees that are hotter than routes that the front has.
    pub(in crate::route) fn recompile<V>(
        &mut self,
        edit: &mut FrontEdit<'_, V>,
        request: &RecompileRequest<'_>,
    ) -> Recompiled {
        let hasher = self.hasher.clone();
        let heat = |net| (request.estimate)(as_key!(net, |prefix| hash_of(&hasher, prefix)));
        let nominees = request.nominees.iter();
        let mut nominees: Vec<IpNet> = nominees
            .filter_map(|(hash, subject)| route_of(&hasher, *hash, subject))
            .collect();
        nominees.sort_by_cached_key(|net| Reverse(heat(*net)));

        let mut result = Recompiled::default();
        for net in nominees {
            self.admit(edit, net, &heat, &mut result);
        }
        result
    }
}
