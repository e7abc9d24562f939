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

pub(crate) struct RouteCompiler<V> {
    front: RouteFront<V>,
    state: CompilerState,
    capacity: usize,
    hasher: KeyHasher,
}

fn count_within<V>(routes: &Routes<V>, net: IpNet) -> usize {
    as_key!(net, |prefix| routes.within(prefix).len())
}

/// Patches `front` for a route that has changed, or has joined or left `selection`.
fn update<V>(front: &mut RouteFront<V>, routes: &Routes<V>, selection: &Selection, net: IpNet) {
    let shows = |route| selection.root_of(route).is_some();
    as_key!(net, |prefix| front.update(routes, prefix, &shows));
}

/// Puts the routes within `root` into the front, or with `len` zero takes them out.
fn select<V>(
    front: &mut RouteFront<V>,
    routes: &Routes<V>,
    selection: &mut Selection,
    root: IpNet,
    len: usize,
) {
    selection.set(root, len);
    as_key!(root, |root| for (route, _) in routes.within(root) {
        update(front, routes, selection, route.to_net());
    });
}

impl<V> RouteCompiler<V> {
    fn holds_all_of(&self, len: usize) -> bool {
        self.capacity > 0 && len <= self.capacity
    }

    /// Selects `net`, in place of colder routes if it must, and notes in `result` what came of that.
    fn admit(
        &mut self,
        routes: &Routes<V>,
        net: IpNet,
        heat: &dyn Fn(IpNet) -> u64,
        result: &mut Recompiled,
    ) {
        let CompilerState::Selecting(selection) = &mut self.state else {
            return;
        };
        let len = count_within(routes, net);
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
            select(&mut self.front, routes, selection, root, 0);
            result.is_changed = true;
        }
        select(&mut self.front, routes, selection, net, len);
        (result.is_changed, result.was_worthwhile) = (true, true);
    }

    /// Compiles all of `routes`, or if they are too many none of them yet.
    pub(in crate::route) fn start(routes: &Routes<V>, hasher: &KeyHasher, capacity: usize) -> Self {
        let (front, state) = match capacity {
            0 => (RouteFront::default(), CompilerState::Off),
            _ if routes.count() <= capacity => (RouteFront::of(routes), CompilerState::Whole),
            _ => (
                RouteFront::default(),
                CompilerState::Selecting(Selection::new(capacity)),
            ),
        };
        Self {
            front,
            state,
            capacity,
            hasher: hasher.clone(),
        }
    }

    /// Takes in the changes of one write, and says whether that went well. If not, it is time to
    /// [start](Self::start) again.
    pub(in crate::route) fn follow(&mut self, routes: &Routes<V>, changes: &[IpNet]) -> bool {
        let len = routes.count();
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
                    as_key!(*net, |prefix| self.front.update(routes, prefix, &|_| true));
                }
                self.front.len = len;
            }
            CompilerState::Selecting(selection) => {
                let mut touched = Vec::new();
                for net in changes {
                    if let Some(root) = selection.root_of(*net) {
                        update(&mut self.front, routes, selection, *net);
                        touched.push(root);
                    }
                }
                // Only now, as a prefix that has left the selection takes no more patches.
                touched.sort_unstable();
                touched.dedup();
                for root in touched {
                    let len = count_within(routes, root);
                    selection.set(root, len);
                    if len > MOST_INSIDE || selection.len() > selection.capacity() {
                        select(&mut self.front, routes, selection, root, 0);
                    }
                }
            }
        }
        true
    }

    /// Admits the nominees that are hotter than routes that the front has.
    pub(in crate::route) fn recompile(
        &mut self,
        routes: &Routes<V>,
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
            self.admit(routes, net, &heat, &mut result);
        }
        result
    }

    /// The front for the next version.
    pub(in crate::route) fn publish(&mut self) -> RouteFront<V> {
        if let CompilerState::Selecting(selection) = &self.state {
            (self.front.coverage, self.front.len) = (RouteCoverage::Selected, selection.len());
        }
        self.front.clone()
    }
}
