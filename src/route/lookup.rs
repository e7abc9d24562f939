//! Lookups in one version: from its front if that can say, and otherwise from its treap.

use std::borrow::Borrow;
use std::iter::Fuse;
use std::net::IpAddr;
use std::ops::Range;

use ipnet::IpNet;

use super::blocks::{BATCH, Banded, Matches, RouteCoverage, ones};
use super::matching::longest_match;
use super::prefix::{Prefix, V4, V6};
use super::subject::bits_of;
use super::table::RouteContents;
use crate::engine::Version;
use crate::engine::record::{Outcome, Record, Recorder};

type Match<'a, V> = Option<(IpNet, &'a V)>;

/// A match's length and value. Unlike a [`Match`], it is returned in registers.
type ShortMatch<'a, V> = Option<(u8, &'a V)>;

#[inline(always)]
fn to_match<P: Prefix, V>(address: P::Address, found: ShortMatch<'_, V>) -> Match<'_, V> {
    found.map(|(len, value)| (P::new(address, len).to_net(), value))
}

#[inline(always)]
pub(super) fn lookup<V>(version: &Version<RouteContents<V>>, address: IpAddr) -> Match<'_, V> {
    #[inline(always)]
    fn in_family<P: Banded, V>(
        version: &Version<RouteContents<V>>,
        address: P::Address,
    ) -> ShortMatch<'_, V> {
        let shown = version.table.front.lookup::<P>(address);
        finish::<P, V>(version, address, shown)
    }

    #[inline(never)]
    fn in_v6<V>(version: &Version<RouteContents<V>>, address: u128) -> ShortMatch<'_, V> {
        in_family::<V6, V>(version, address)
    }

    match address.to_canonical() {
        IpAddr::V4(v4) => {
            to_match::<V4, V>(v4.to_bits(), in_family::<V4, V>(version, v4.to_bits()))
        }
        IpAddr::V6(v6) => to_match::<V6, V>(v6.to_bits(), in_v6(version, v6.to_bits())),
    }
}

/// Completes and counts a lookup, given the longest match that the front has.
#[inline(always)]
fn finish<'a, P: Banded, V>(
    version: &'a Version<RouteContents<V>>,
    address: P::Address,
    shown: ShortMatch<'a, V>,
) -> ShortMatch<'a, V> {
    if shown.is_none() && version.table.front.coverage != RouteCoverage::Everything {
        return in_treap::<P, V>(version, address);
    }
    count::<P, V>(version, true, address, shown.map(|route| route.0));
    shown
}

#[inline(never)]
fn in_treap<P: Banded, V>(
    version: &Version<RouteContents<V>>,
    address: P::Address,
) -> ShortMatch<'_, V> {
    let route = longest_match(P::tree(&version.table.routes), address);
    let found = route.map(|route| (route.key().len(), route.value()));
    count::<P, V>(version, false, address, found.map(|route| route.0));
    found
}

#[inline(always)]
fn count<P: Prefix, V>(
    version: &Version<RouteContents<V>>,
    from_front: bool,
    address: P::Address,
    matched: Option<u8>,
) {
    if let Some(recorder) = version.recorder()
        && recorder.count(from_front)
    {
        sample::<P, V>(version, recorder, from_front, address, matched);
    }
}

#[cold]
#[inline(never)]
fn sample<P: Prefix, V>(
    version: &Version<RouteContents<V>>,
    recorder: &Recorder,
    from_front: bool,
    address: P::Address,
    matched: Option<u8>,
) {
    let outcome = if from_front {
        Outcome::Hit
    } else {
        Outcome::Miss
    };
    let record = match matched.map(|len| P::new(address, len)) {
        Some(route) => Record::new(version.hasher.hash(&route), outcome, bits_of(route)),
        None => Record::new(version.hasher.hash(&()), Outcome::Absent, 0),
    };
    recorder.sample_one(version.table.routes.tracked(), from_front, record);
}

/// Looks up and counts each of `addresses` that has a bit in `wanted`.
#[inline(never)]
fn lookup_batch<'a, P: Banded, V>(
    version: &'a Version<RouteContents<V>>,
    (addresses, wanted): (&[P::Address; BATCH], u64),
    matches: &mut Matches<'a, V>,
) {
    let front = &version.table.front;
    front.lookup_many::<P>((addresses, wanted), matches);
    if front.coverage != RouteCoverage::Everything {
        for at in ones(wanted) {
            matches[at] = finish::<P, V>(version, addresses[at], matches[at]);
        }
    } else if let Some(recorder) = version.recorder() {
        // Unlike `finish`, this loop does not branch on whether each address has a match.
        for at in ones(wanted).filter(|_| recorder.count(true)) {
            let matched = matches[at].map(|route| route.0);
            sample::<P, V>(version, recorder, true, addresses[at], matched);
        }
    }
}

/// The answers for a stream of addresses, which it takes a batch at a time.
pub(super) struct Lookups<'a, V, I> {
    version: &'a Version<RouteContents<V>>,
    addresses: Fuse<I>,
    /// The batch. Each address is in one of these, and `is_v6` has a bit to say which.
    v4: [u32; BATCH],
    v6: Option<[u128; BATCH]>,
    is_v6: u64,
    matches: Matches<'a, V>,
    /// The part of the batch that has yet to be taken.
    waiting: Range<usize>,
}

impl<'a, V, I: Iterator<Item: Borrow<IpAddr>>> Lookups<'a, V, I> {
    #[inline]
    pub(super) fn new(version: &'a Version<RouteContents<V>>, addresses: I) -> Self {
        Self {
            version,
            addresses: addresses.fuse(),
            v4: [0; BATCH],
            v6: None,
            is_v6: 0,
            matches: [None; BATCH],
            waiting: 0..0,
        }
    }

    #[inline(never)]
    fn refill(&mut self) {
        let (mut len, mut is_v6) = (0, 0);
        while len < BATCH
            && let Some(address) = self.addresses.next()
        {
            match address.borrow().to_canonical() {
                IpAddr::V4(address) => self.v4[len] = address.to_bits(),
                IpAddr::V6(address) => {
                    self.v6.get_or_insert_with(|| [u128::default(); BATCH])[len] =
                        address.to_bits();
                    is_v6 |= 1 << len;
                }
            }
            len += 1;
        }
        let is_v4 = !(u64::MAX.unbounded_shl(len as u32) | is_v6);
        if is_v4 != 0 {
            lookup_batch::<V4, V>(self.version, (&self.v4, is_v4), &mut self.matches);
        }
        if let Some(v6) = self.v6.as_ref().filter(|_| is_v6 != 0) {
            lookup_batch::<V6, V>(self.version, (v6, is_v6), &mut self.matches);
        }
        (self.waiting, self.is_v6) = (0..len, is_v6);
    }
}

impl<'a, V, I: Iterator<Item: Borrow<IpAddr>>> Iterator for Lookups<'a, V, I> {
    type Item = Match<'a, V>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        if self.waiting.is_empty() {
            self.refill();
        }
        let at = self.waiting.next()? % BATCH;
        let found = self.matches[at];
        Some(match &self.v6 {
            Some(v6) if self.is_v6 >> at & 1 != 0 => to_match::<V6, V>(v6[at], found),
            _ => to_match::<V4, V>(self.v4[at], found),
        })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let ((least, most), waiting) = (self.addresses.size_hint(), self.waiting.len());
        let most = most.and_then(|most| most.checked_add(waiting));
        (least.saturating_add(waiting), most)
    }
}
