//! Translates between the routes that users name and the subjects that the engine counts.

use ipnet::IpNet;

use super::matching::covering;
use super::prefix::as_key;
use super::subject::{bits_of, hash_of, route_of};
use super::table::RouteContents;
use crate::engine::Version;
use crate::oracle::subject::{CountedSubject, Subject};

/// The first `n` of the `hottest` subjects that are still routes.
pub(super) fn hottest_routes<V>(
    version: &Version<RouteContents<V>>,
    hottest: &[CountedSubject],
    n: usize,
) -> Vec<(IpNet, u64)> {
    let routes = hottest.iter().filter_map(|hot| {
        let net = route_of(version.hasher(), hot.hash, &hot.subject)?;
        version.table().routes.get(net).map(|_| (net, hot.count))
    });
    routes.take(n).collect()
}

/// Credits `weight` to the longest route that holds all of `net`.
pub(super) fn weigh<V>(
    version: &Version<RouteContents<V>>,
    (net, weight): (IpNet, u64),
) -> Option<CountedSubject> {
    as_key!(net, |prefix| {
        let route = *covering(version.table().routes.tree_of(prefix), prefix)
            .next()?
            .key();
        let hash = hash_of(version.hasher(), route);
        Some(CountedSubject {
            subject: Subject::of_bits(bits_of(route)),
            hash,
            count: weight,
        })
    })
}
