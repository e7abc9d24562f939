//! Lookups in one version: from its front if that can say, and otherwise from its treap.

use std::borrow::Borrow;
use std::iter::Fuse;
use std::net::IpAddr;

use ipnet::IpNet;

use super::blocks::{Banded, RouteCoverage};
use super::matching::longest_match;
use super::prefix::{Prefix, V4, V6};
use super::subject::{bits_of, hash_of};
use super::trees::Routes;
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
pub(super) fn lookup<V>(version: &Version<Routes<V>>, address: IpAddr) -> Match<'_, V> {
    #[inline(always)]
    fn in_family<P: Banded, V>(
        version: &Version<Routes<V>>,
        address: P::Address,
    ) -> ShortMatch<'_, V> {
        let shown = version.front().find::<P>(version.table(), address);
        finish::<P, V>(version, address, shown)
    }

    #[inline(never)]
    fn in_v6<V>(version: &Version<Routes<V>>, address: u128) -> ShortMatch<'_, V> {
        in_family::<V6, V>(version, address)
    }

    match address.to_canonical() {
        IpAddr::V4(v4) => {
            to_match::<V4, V>(v4.to_bits(), in_family::<V4, V>(version, v4.to_bits()))
        }
        IpAddr::V6(v6) => to_match::<V6, V>(v6.to_bits(), in_v6(version, v6.to_bits())),
    }
}

/// Completes and counts a lookup, given the longest match that the front shows.
#[inline(always)]
fn finish<'a, P: Banded, V>(
    version: &'a Version<Routes<V>>,
    address: P::Address,
    shown: ShortMatch<'a, V>,
) -> ShortMatch<'a, V> {
    if version.front().coverage != RouteCoverage::Everything && shown.is_none() {
        return in_treap::<P, V>(version, address);
    }
    count::<P, V>(version, true, address, shown.map(|route| route.0));
    shown
}

#[inline(never)]
fn in_treap<P: Banded, V>(version: &Version<Routes<V>>, address: P::Address) -> ShortMatch<'_, V> {
    let route = longest_match(P::tree(version.table()), address);
    count::<P, V>(
        version,
        false,
        address,
        route.map(|route| route.key().len()),
    );
    route.map(|route| (route.key().len(), route.value()))
}

#[inline(always)]
fn count<P: Prefix, V>(
    version: &Version<Routes<V>>,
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
    version: &Version<Routes<V>>,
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
        Some(route) => Record::new(hash_of(version.hasher(), route), outcome, bits_of(route)),
        None => Record::new(version.hasher().hash(&()), Outcome::Absent, 0),
    };
    recorder.sample_one(version.table().tracked(), from_front, record);
}

/// How many lookups overlap their cache misses.
const BATCH: usize = 64;

/// The addresses of one family in a batch, and what the front shows for them.
struct FamilyBatch<'a, P: Prefix, V> {
    addresses: [P::Address; BATCH],
    shown: [(u8, Option<&'a V>); BATCH],
    taken: usize,
}

impl<'a, P: Banded, V> FamilyBatch<'a, P, V> {
    #[inline(always)]
    fn new() -> Self {
        Self {
            addresses: [P::Address::default(); BATCH],
            shown: [(0, None); BATCH],
            taken: 0,
        }
    }

    /// Looks up the first `len` addresses.
    #[inline(never)]
    fn look_up(&mut self, version: &'a Version<Routes<V>>, len: usize) {
        self.taken = 0;
        (version.front()).find_many::<P, BATCH>(
            version.table(),
            &self.addresses[..len],
            &mut self.shown,
        );
    }

    #[inline(always)]
    fn take(&mut self, version: &'a Version<Routes<V>>) -> Match<'a, V> {
        let (address, (len, value)) = (self.addresses[self.taken], self.shown[self.taken]);
        self.taken += 1;
        let shown = value.map(|value| (len, value));
        to_match::<P, V>(address, finish::<P, V>(version, address, shown))
    }
}

/// The answers for a stream of addresses, which it takes a batch at a time.
pub(super) struct Lookups<'a, V, I> {
    version: &'a Version<Routes<V>>,
    addresses: Fuse<I>,
    v4: FamilyBatch<'a, V4, V>,
    v6: FamilyBatch<'a, V6, V>,
    /// How many answers wait, and from the lowest bit up which of them are IPv6.
    waiting: usize,
    is_v6: u64,
}

impl<'a, V, I: Iterator<Item: Borrow<IpAddr>>> Lookups<'a, V, I> {
    #[inline]
    pub(super) fn new(version: &'a Version<Routes<V>>, addresses: I) -> Self {
        Self {
            version,
            addresses: addresses.fuse(),
            v4: FamilyBatch::new(),
            v6: FamilyBatch::new(),
            waiting: 0,
            is_v6: 0,
        }
    }

    #[inline(never)]
    fn refill(&mut self) {
        let (mut v4, mut v6, mut is_v6) = (0, 0, 0);
        for address in self.addresses.by_ref().take(BATCH) {
            match address.borrow().to_canonical() {
                IpAddr::V4(address) => {
                    self.v4.addresses[v4] = address.to_bits();
                    v4 += 1;
                }
                IpAddr::V6(address) => {
                    self.v6.addresses[v6] = address.to_bits();
                    is_v6 |= 1 << (v4 + v6);
                    v6 += 1;
                }
            }
        }
        if v4 > 0 {
            self.v4.look_up(self.version, v4);
        }
        if v6 > 0 {
            self.v6.look_up(self.version, v6);
        }
        (self.waiting, self.is_v6) = (v4 + v6, is_v6);
    }
}

impl<'a, V, I: Iterator<Item: Borrow<IpAddr>>> Iterator for Lookups<'a, V, I> {
    type Item = Match<'a, V>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        if self.waiting == 0 {
            self.refill();
        }
        self.waiting = self.waiting.checked_sub(1)?;
        let is_v6 = self.is_v6 & 1 != 0;
        self.is_v6 >>= 1;
        Some(if is_v6 {
            self.v6.take(self.version)
        } else {
            self.v4.take(self.version)
        })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let (least, most) = self.addresses.size_hint();
        (
            least.saturating_add(self.waiting),
            most.and_then(|most| most.checked_add(self.waiting)),
        )
    }
}
