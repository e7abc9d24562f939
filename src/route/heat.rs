//! Translates between the routes that users name and the subjects that the engine counts.

use ipnet::IpNet;

use super::matching::covering;
use super::prefix::as_key;
use super::subject::{bits_of, hash_of, route_of};
use super::trees::Routes;
use crate::engine::Version;
use crate::oracle::subject::Subject;

/// The first `n` of the `hottest` subjects that are still routes.
pub(super) fn hottest_routes<V>(
    version: &Version<Routes<V>>,
    hottest: Vec<(u64, &Subject, u64)>,
    n: usize,
) -> Vec<(IpNet, u64)> {
    let routes = hottest.into_iter().filter_map(|(hash, subject, count)| {
        let net = route_of(version.hasher(), hash, subject)?;
        version.table().get(net).map(|_| (net, count))
    });
    routes.take(n).collect()
}

/// The subject and hash of the longest route that holds all of `net`, with `weight`.
pub(super) fn weigh<V>(
    version: &Version<Routes<V>>,
    (net, weight): (IpNet, u64),
) -> Option<(Subject, u64, u64)> {
    as_key!(net, |prefix| {
        let route = *covering(version.table().tree_of(prefix), prefix)
            .next()?
            .key();
        let hash = hash_of(version.hasher(), route);
        Some((Subject::of_bits(bits_of(route)), hash, weight))
    })
}
