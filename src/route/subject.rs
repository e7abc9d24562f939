//! Routes as the sketch and the learner know them: by a hash and 128 bits.
//!
//! The bits are the prefix, IPv4 in its mapped form, followed by a one that tells its length. A host
//! route has no room for that, and `0.0.0.0/0` has the bits of `::ffff:0:0/96`, so the hash decides
//! between the readings.

use ipnet::IpNet;

use super::prefix::{Prefix, V6, as_key, unmapped};
use crate::hash::KeyHasher;
use crate::oracle::subject::Subject;

/// The hash that the sketch counts `net` under.
pub(super) fn hash_of(hasher: &KeyHasher, net: IpNet) -> u64 {
    as_key!(net, |route| hasher.hash(&route))
}

#[inline]
pub(super) fn bits_of<P: Prefix>(route: P) -> u128 {
    let padding = V6::WIDTH - P::WIDTH;
    let mapped = if padding == 0 { 0 } else { 0xffff << 32 };
    let end = (1u128 << 127).unbounded_shr((padding + route.len()).into());
    mapped | route.first().into() | end
}

/// The route that has this hash and subject.
pub(super) fn route_of(hasher: &KeyHasher, hash: u64, subject: &Subject) -> Option<IpNet> {
    let bits = subject.bits()?;
    let marked = 127u8.saturating_sub(bits.trailing_zeros() as u8);
    let readings = [marked, V6::WIDTH].map(|len| V6::new(bits, len));
    readings.into_iter().find_map(|route| {
        let v4 = unmapped(route).filter(|&v4| hasher.hash(&v4) == hash);
        v4.map(Prefix::to_net)
            .or_else(|| (hasher.hash(&route) == hash).then(|| route.to_net()))
    })
}
