//! What changed between two instants of a route table.

use ipnet::IpNet;

use super::prefix::Prefix;
use super::view::RouteView;
use crate::treap::Change;

/// One difference between two views of a route table, from [`RouteView::diff`], which has an example.
#[derive(Debug, PartialEq, Eq)]
pub enum RouteChange<'a, V> {
    /// A route that only the new view has.
    Added(IpNet, &'a V),
    /// A route that only the old view has.
    Removed(IpNet, &'a V),
    /// A prefix that both have, with its old value and then its new one.
    Updated(IpNet, &'a V, &'a V),
}

impl<V> Clone for RouteChange<'_, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<V> Copy for RouteChange<'_, V> {}

fn as_route_change<P: Prefix, V>(change: Change<'_, P, V>) -> RouteChange<'_, V> {
    match change {
        Change::Added(prefix, value) => RouteChange::Added(prefix.to_net(), value),
        Change::Removed(prefix, value) => RouteChange::Removed(prefix.to_net(), value),
        Change::Updated(prefix, old, new) => RouteChange::Updated(prefix.to_net(), old, new),
    }
}

impl<V> RouteView<V> {
    /// What changed from `old` to this view, in the order of [`iter`](Self::iter). It skips what
    /// the two share, at the cost of [`View::diff`](crate::View::diff).
    ///
    /// # Examples
    ///
    /// ```
    /// use hotroot::{IpNet, RouteChange, RouteTable};
    ///
    /// let (office, lab): (IpNet, IpNet) = ("10.0.0.0/8".parse()?, "2001:db8::/32".parse()?);
    /// let routes: RouteTable<u32> = [(office, 1)].into_iter().collect();
    /// let old = routes.snapshot();
    /// routes.extend([(office, 2), (lab, 3)]);
    /// assert!(routes.view().diff(&old).eq([
    ///     RouteChange::Updated(office, &1, &2),
    ///     RouteChange::Added(lab, &3),
    /// ]));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn diff<'a>(&'a self, old: &'a Self) -> impl Iterator<Item = RouteChange<'a, V>>
    where
        V: PartialEq,
    {
        let (new, old) = (&self.0.table, &old.0.table);
        let v4 = new.routes.v4.diff(new.clock, (&old.routes.v4, old.clock));
        let v6 = new.routes.v6.diff(new.clock, (&old.routes.v6, old.clock));
        v4.map(as_route_change).chain(v6.map(as_route_change))
    }
}
