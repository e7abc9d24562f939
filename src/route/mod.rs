//! [`RouteTable`]: longest-prefix match, on the map's engine.

mod batch;
mod blocks;
mod diff;
mod learn;
mod lookup;
mod matching;
mod prefix;
#[cfg(feature = "serde")]
mod serde;
mod subject;
#[allow(unsafe_code)]
mod table;
mod traits;
mod trees;
mod view;

use std::net::IpAddr;

use ipnet::IpNet;

use self::matching::covering;
use self::prefix::as_key;
use self::subject::{bits_of, route_of};
use self::table::RouteContents;
use crate::engine::Engine;
use crate::engine::settings::Settings;
use crate::family::{builder_type, read_methods, write_methods};
use crate::oracle::subject::{CountedSubject, Subject};

pub use diff::RouteChange;
pub use view::{RouteBatch, RouteGuard, RouteIter, RouteSnapshot, RouteView};

/// A concurrent table of IPv4 and IPv6 routes, with longest-prefix match.
///
/// Lookups never wait, and the very next one sees a change. A clone is another handle to the same
/// table. Panics are as for [`AdaptiveMap`](crate::AdaptiveMap#panics).
///
/// Every method drops host bits, so `10.1.2.3/8` is `10.0.0.0/8`. IPv4-mapped addresses, and mapped
/// prefixes longer than /96, are taken as IPv4: a dual-stack socket's clients match IPv4 routes, and
/// never `::/0`. `::ffff:0:0/96` itself is an IPv6 route, which no address matches.
///
/// # Examples
///
/// ```
/// use hotroot::RouteTable;
///
/// let routes = RouteTable::new();
/// routes.insert("0.0.0.0/0".parse()?, "upstream");
/// routes.insert("10.0.0.0/8".parse()?, "office");
///
/// assert_eq!(routes.lookup("10.1.2.3".parse()?), Some(("10.0.0.0/8".parse()?, "office")));
/// assert_eq!(routes.lookup("::ffff:192.0.2.1".parse()?), Some(("0.0.0.0/0".parse()?, "upstream")));
/// assert_eq!(routes.lookup("2001:db8::1".parse()?), None);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct RouteTable<V> {
    engine: Engine<RouteContents<V>>,
}

impl<V> RouteTable<V> {
    /// The number of routes. O(1).
    pub fn len(&self) -> usize {
        RouteView::of(&self.engine.pin()).len()
    }

    /// Whether there are no routes. O(1).
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    read_methods!(
        RouteGuard,
        RouteSnapshot<V>,
        new: "hotroot::RouteTable::new()",
        write: r#"insert("10.0.0.0/8".parse().unwrap(), "office")"#
    );
}

impl<V: Clone + Send + Sync + 'static> RouteTable<V> {
    /// The longest prefix that holds `address`, and a clone of its value. O(1), or O(log n) for a
    /// route that a limited front leaves out.
    #[inline(always)]
    pub fn lookup(&self, address: IpAddr) -> Option<(IpNet, V)> {
        lookup::lookup(&self.engine.pin(), address).map(|(net, value)| (net, value.clone()))
    }

    /// A clone of the value of exactly this prefix. O(log n).
    pub fn get(&self, net: IpNet) -> Option<V> {
        RouteView::of(&self.engine.pin()).get(net).cloned()
    }

    /// Announces a route, and returns a clone of the value that its prefix had.
    ///
    /// O(log n), plus a copy of one block of the front, whatever the prefix's length.
    #[track_caller]
    pub fn insert(&self, net: IpNet, value: V) -> Option<V> {
        self.engine
            .write(|draft| RouteBatch(draft).insert(net, value))
    }

    /// Withdraws exactly this prefix, and returns a clone of its value. It costs what
    /// [`insert`](Self::insert) does.
    #[track_caller]
    pub fn remove(&self, net: IpNet) -> Option<V> {
        self.engine.write(|draft| RouteBatch(draft).remove(net))
    }
}

impl<V: Send + Sync + 'static> RouteTable<V> {
    /// An empty table with the default settings. O(1).
    pub fn new() -> Self {
        Self::from_iter([])
    }

    fn start(settings: &Settings, routes: impl IntoIterator<Item = (IpNet, V)>) -> Self {
        Self {
            engine: Engine::start(
                settings,
                RouteContents::default(),
                |version| version.table.routes.count(),
                |draft| RouteBatch(draft).load(routes),
            ),
        }
    }

    write_methods! {
        RouteBatch<V>,
        has_front: true,
        /// # Examples
        ///
        /// ```
        /// # use hotroot::{IpNet, RouteTable};
        /// # let routes = RouteTable::new();
        /// let (old, new): (IpNet, IpNet) = ("10.0.0.0/16".parse()?, "10.0.0.0/15".parse()?);
        /// # routes.insert(old, 1);
        /// // No lookup falls between the two.
        /// routes.batch(|batch| {
        ///     batch.remove(old);
        ///     batch.insert(new, 2);
        /// });
        /// assert_eq!(routes.lookup("10.0.0.1".parse()?), Some((new, 2)));
        /// # Ok::<(), Box<dyn std::error::Error>>(())
        /// ```
        batch,
        try_batch,
    }

    /// Announces a route, and says whether its prefix had one. It clones no value.
    #[track_caller]
    pub fn put(&self, net: IpNet, value: V) -> bool {
        self.batch(|batch| batch.put(net, value))
    }

    /// Withdraws exactly this prefix, and says whether it had a route. It clones no value.
    #[track_caller]
    pub fn delete(&self, net: IpNet) -> bool {
        self.batch(|batch| batch.delete(net))
    }

    /// Withdraws the routes for which `keep` is false, all at once. O(n), holding the write lock.
    ///
    /// # Examples
    ///
    /// ```
    /// let routes = hotroot::RouteTable::new();
    /// routes.extend([("10.0.0.0/8".parse()?, "lost peer"), ("::/0".parse()?, "upstream")]);
    /// routes.retain(|_, peer| *peer != "lost peer");
    /// assert_eq!(routes.len(), 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn retain(&self, keep: impl FnMut(&IpNet, &V) -> bool) {
        self.batch(|batch| batch.retain(keep));
    }

    /// Announces all of `routes` at once. O(log n) for each.
    #[track_caller]
    pub fn extend(&self, routes: impl IntoIterator<Item = (IpNet, V)>) {
        let routes: Vec<_> = routes.into_iter().collect();
        self.batch(|batch| batch.extend(routes));
    }

    /// Swaps in `routes` for the whole table, and returns what was there just before. Of several
    /// routes for one prefix, the last wins. O(n) if they are sorted, otherwise O(n log n).
    ///
    /// The new table is built while the old one serves, and is at full speed at once.
    #[track_caller]
    pub fn replace_all(&self, routes: impl IntoIterator<Item = (IpNet, V)>) -> RouteSnapshot<V> {
        RouteSnapshot(self.engine.replace_all(RouteContents::default(), |draft| {
            RouteBatch(draft).load(routes)
        }))
    }

    /// Up to `n` of the routes that lookups have matched most, hottest first, with their estimated
    /// counts. It takes O(log n) for each route that the table tracks.
    #[track_caller]
    pub fn hot_routes(&self, n: usize) -> Vec<(IpNet, u64)> {
        let (hottest, view) = (self.engine.served().hottest(), self.view());
        let routes = hottest.iter().filter_map(|hot| {
            let net = route_of(&view.0.hasher, hot.hash, &hot.subject)?;
            view.get(net).map(|_| (net, hot.count))
        });
        routes.take(n).collect()
    }

    /// Counts the longest route that holds each prefix as matched as often as its weight, then calls
    /// [`maintain`](Self::maintain). O(log n) for each.
    ///
    /// The weights may be an earlier [`hot_routes`](Self::hot_routes). Load the routes first.
    #[track_caller]
    pub fn warm(&self, weights: impl IntoIterator<Item = (IpNet, u64)>) {
        let snapshot = self.snapshot();
        let (routes, hasher) = (&snapshot.0.table.routes, &snapshot.0.hasher);
        let weigh = |(net, count)| {
            as_key!(net, |prefix| {
                let route = *covering(routes.tree_of(prefix), prefix).next()?.key();
                Some(CountedSubject {
                    subject: Subject::of_bits(bits_of(route)),
                    hash: hasher.hash(&route),
                    count,
                })
            })
        };
        let weights = weights.into_iter().filter_map(weigh).collect();
        drop(snapshot);
        self.engine.served().warm(weights);
    }
}

builder_type! {
    /// Settings for a [`RouteTable`]. They are the map's, but what is counted, and what
    /// `front_capacity` limits, is routes.
    RouteBuilder<V> {},
    settings: front,
    builds: RouteTable where [V: Send + Sync + 'static],
    start: |builder| RouteTable::start(&builder.settings, []),
}
