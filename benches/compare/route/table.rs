//! One interface over the route tables.

use std::net::IpAddr;

use arc_swap::ArcSwap;
use hotroot::{RouteTable, Stats};
use ip_network_table_deps_treebitmap::IpLookupTable;
use parking_lot::RwLock;
use poptrie::Poptrie;
use prefix_trie::PrefixMap;
use ts_bart::RoutingTable;

use super::flat::Flat;
use super::routes::{Address, Route};
use super::{
    FLAT, LOCKED_BART, LOCKED_BITMAP, LOCKED_TRIE, POPTRIE, SWAPPED_BART, SWAPPED_BITMAP,
    SWAPPED_TRIE,
};
use crate::contender::{Contender, Entrant, HOTROOT, Subject};
use crate::workload::Block;

/// An answer is the low 24 bits of a value. A change may set the others.
pub const ANSWER_BITS: u32 = 24;

#[derive(Clone, Copy)]
pub enum Change<A> {
    Announce(Route<A>),
    Withdraw(Route<A>),
}

pub trait Table<A>: Subject<A> {
    fn apply(&self, _change: Change<A>) {
        unreachable!("each change would rebuild this table")
    }
}

/// Whether addresses come one at a time, or [`BATCH`] at a time.
#[derive(Clone, Copy)]
pub enum Calls {
    Single,
    Batched,
}

const BATCH: usize = 64;

/// A table, and how it is called.
struct Called<T>(T, Calls);

/// A route table with settings of its own.
pub fn of_hotroot<A: Address>(table: RouteTable<u32>) -> Entrant<dyn Table<A>> {
    Entrant {
        contender: HOTROOT,
        subject: Box::new(Called(table, Calls::Single)),
    }
}

pub fn build<A: Address>(
    contender: Contender,
    calls: Calls,
    routes: &[Route<A>],
) -> Entrant<dyn Table<A>> {
    let trie = || Trie(PrefixMap::new()).with(routes);
    let bitmap = || IpLookupTable::new().with(routes);
    let bart = || Bart::default().with(routes);
    let subject: Box<dyn Table<A>> = match contender {
        HOTROOT => {
            let pairs = routes.iter().map(|route| (route.net().into(), route.value));
            Box::new(Called(pairs.collect::<RouteTable<u32>>(), calls))
        }
        LOCKED_TRIE => Box::new(Called(RwLock::new(trie()), calls)),
        SWAPPED_TRIE => Box::new(Called(ArcSwap::from_pointee(trie()), calls)),
        LOCKED_BITMAP => Box::new(Called(RwLock::new(bitmap()), calls)),
        SWAPPED_BITMAP => Box::new(Called(ArcSwap::from_pointee(bitmap()), calls)),
        LOCKED_BART => Box::new(Called(RwLock::new(bart()), calls)),
        SWAPPED_BART => Box::new(Called(ArcSwap::from_pointee(bart()), calls)),
        FLAT => Box::new(Flat::new(routes)),
        POPTRIE => {
            let pair = |route: &Route<A>| ((A::Bits::from(route.first), route.length), route.value);
            Box::new(
                routes
                    .iter()
                    .map(pair)
                    .collect::<Poptrie<(A::Bits, u8), u32>>(),
            )
        }
        other => unreachable!("{} is not a route table", other.name),
    };
    Entrant { contender, subject }
}

#[inline(always)]
fn answer(value: Option<u32>) -> u64 {
    (value.unwrap_or(0) % (1 << ANSWER_BITS)).into()
}

#[inline(always)]
fn sum_matches<A: Copy>(addresses: &[A], mut lookup: impl FnMut(A) -> Option<u32>) -> u64 {
    addresses
        .iter()
        .map(|&address| answer(lookup(address)))
        .sum()
}

impl<A: Address> Subject<A> for Called<RouteTable<u32>> {
    fn serve(&self, block: &Block<A>) -> u64 {
        let batch = |addresses: &[A]| {
            let view = self.0.view();
            let matches = view.lookup_many(
                addresses
                    .iter()
                    .map(|&address| -> IpAddr { address.into() }),
            );
            matches
                .map(|found| answer(found.map(|(_, value)| *value)))
                .sum::<u64>()
        };
        match self.1 {
            Calls::Single => sum_matches(&block.keys, |address| {
                Some(self.0.lookup(address.into())?.1)
            }),
            Calls::Batched => block.keys.chunks(BATCH).map(batch).sum(),
        }
    }

    fn learns(&self) -> bool {
        true
    }

    fn settle(&self) {
        self.0.maintain();
    }

    fn stats(&self) -> Option<Stats> {
        Some(self.0.stats())
    }
}

impl<A: Address> Table<A> for Called<RouteTable<u32>> {
    fn apply(&self, change: Change<A>) {
        match change {
            Change::Announce(route) => self.0.insert(route.net().into(), route.value),
            Change::Withdraw(route) => self.0.remove(route.net().into()),
        };
    }
}

/// A peer that needs a lock or an `ArcSwap` to be shared.
trait Unshared<A: Address>: Send + Sync + Sized {
    fn lookup(&self, address: A) -> Option<u32>;
    fn apply(&mut self, change: Change<A>);

    fn with(mut self, routes: &[Route<A>]) -> Self {
        routes
            .iter()
            .for_each(|&route| self.apply(Change::Announce(route)));
        self
    }
}

struct Trie<A: Address>(PrefixMap<A::Net, u32>);

impl<A: Address> Unshared<A> for Trie<A> {
    #[inline]
    fn lookup(&self, address: A) -> Option<u32> {
        Some(*self.0.get_lpm(&address.net(A::LENGTH))?.1)
    }

    fn apply(&mut self, change: Change<A>) {
        match change {
            Change::Announce(route) => self.0.insert(route.net(), route.value),
            Change::Withdraw(route) => self.0.remove(&route.net()),
        };
    }
}

impl<A: Address> Unshared<A> for IpLookupTable<A, u32> {
    #[inline]
    fn lookup(&self, address: A) -> Option<u32> {
        Some(*self.longest_match(address)?.2)
    }

    fn apply(&mut self, change: Change<A>) {
        match change {
            Change::Announce(route) => self.insert(route.first, route.length.into(), route.value),
            Change::Withdraw(route) => self.remove(route.first, route.length.into()),
        };
    }
}

/// The form for one family, which is its fastest.
type Bart = ts_bart::SimpleTable<u32>;

impl<A: Address> Unshared<A> for Bart {
    #[inline]
    fn lookup(&self, address: A) -> Option<u32> {
        RoutingTable::lookup(self, address.into()).copied()
    }

    fn apply(&mut self, change: Change<A>) {
        match change {
            Change::Announce(route) => self.insert(route.net().into(), route.value),
            Change::Withdraw(route) => self.remove(route.net().into()),
        };
    }
}

fn sum_in<A: Address>(table: &impl Unshared<A>, addresses: &[A]) -> u64 {
    sum_matches(addresses, |address| table.lookup(address))
}

impl<A: Address, T: Unshared<A>> Subject<A> for Called<RwLock<T>> {
    fn serve(&self, block: &Block<A>) -> u64 {
        match self.1 {
            Calls::Single => sum_matches(&block.keys, |address| self.0.read().lookup(address)),
            Calls::Batched => block
                .keys
                .chunks(BATCH)
                .map(|batch| sum_in(&*self.0.read(), batch))
                .sum(),
        }
    }
}

impl<A: Address, T: Unshared<A>> Table<A> for Called<RwLock<T>> {
    fn apply(&self, change: Change<A>) {
        self.0.write().apply(change);
    }
}

impl<A: Address, T: Unshared<A>> Subject<A> for Called<ArcSwap<T>> {
    fn serve(&self, block: &Block<A>) -> u64 {
        let mut current = arc_swap::Cache::new(&self.0);
        match self.1 {
            Calls::Single => sum_matches(&block.keys, |address| current.load().lookup(address)),
            Calls::Batched => block
                .keys
                .chunks(BATCH)
                .map(|batch| sum_in(&**current.load(), batch))
                .sum(),
        }
    }
}

impl<A: Address, T: Unshared<A>> Table<A> for Called<ArcSwap<T>> {}

impl<A: Address> Subject<A> for Flat {
    fn serve(&self, block: &Block<A>) -> u64 {
        sum_matches(&block.keys, |address| Some(self.lookup(address)))
    }
}

impl<A: Address> Table<A> for Flat {}

impl<A: Address> Subject<A> for Poptrie<(A::Bits, u8), u32> {
    fn serve(&self, block: &Block<A>) -> u64 {
        sum_matches(&block.keys, |address| {
            self.lookup(A::Bits::from(address)).copied()
        })
    }
}

impl<A: Address> Table<A> for Poptrie<(A::Bits, u8), u32> {}
