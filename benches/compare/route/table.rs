//! One interface over the route tables.

use arc_swap::ArcSwap;
use hotroot::{RouteTable, Stats};
use ip_network_table_deps_treebitmap::IpLookupTable;
use parking_lot::RwLock;
use poptrie::Poptrie;
use prefix_trie::PrefixMap;

use super::routes::{Address, Route};
use super::{LOCKED_BITMAP, LOCKED_TRIE, POPTRIE, SWAPPED_BITMAP, SWAPPED_TRIE};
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

pub fn build<A: Address>(contender: Contender, routes: &[Route<A>]) -> Entrant<dyn Table<A>> {
    let trie = || Trie(PrefixMap::new()).with(routes);
    let bitmap = || IpLookupTable::new().with(routes);
    let subject: Box<dyn Table<A>> = match contender {
        HOTROOT => {
            let pairs = routes.iter().map(|route| (route.net().into(), route.value));
            Box::new(pairs.collect::<RouteTable<u32>>())
        }
        LOCKED_TRIE => Box::new(RwLock::new(trie())),
        SWAPPED_TRIE => Box::new(ArcSwap::from_pointee(trie())),
        LOCKED_BITMAP => Box::new(RwLock::new(bitmap())),
        SWAPPED_BITMAP => Box::new(ArcSwap::from_pointee(bitmap())),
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
fn sum_matches<A: Copy>(block: &Block<A>, mut lookup: impl FnMut(A) -> Option<u32>) -> u64 {
    let answers = block
        .keys
        .iter()
        .map(|&address| lookup(address).unwrap_or(0));
    answers
        .map(|value| u64::from(value % (1 << ANSWER_BITS)))
        .sum()
}

impl<A: Address> Subject<A> for RouteTable<u32> {
    fn serve(&self, block: &Block<A>) -> u64 {
        sum_matches(block, |address| Some(self.lookup(address.into())?.1))
    }

    fn learns(&self) -> bool {
        true
    }

    fn settle(&self) {
        self.maintain();
    }

    fn stats(&self) -> Option<Stats> {
        Some(RouteTable::stats(self))
    }
}

impl<A: Address> Table<A> for RouteTable<u32> {
    fn apply(&self, change: Change<A>) {
        match change {
            Change::Announce(route) => self.insert(route.net().into(), route.value),
            Change::Withdraw(route) => self.remove(route.net().into()),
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

impl<A: Address, T: Unshared<A>> Subject<A> for RwLock<T> {
    fn serve(&self, block: &Block<A>) -> u64 {
        sum_matches(block, |address| self.read().lookup(address))
    }
}

impl<A: Address, T: Unshared<A>> Table<A> for RwLock<T> {
    fn apply(&self, change: Change<A>) {
        self.write().apply(change);
    }
}

impl<A: Address, T: Unshared<A>> Subject<A> for ArcSwap<T> {
    fn serve(&self, block: &Block<A>) -> u64 {
        let mut current = arc_swap::Cache::new(self);
        sum_matches(block, |address| current.load().lookup(address))
    }
}

impl<A: Address, T: Unshared<A>> Table<A> for ArcSwap<T> {}

impl<A: Address> Subject<A> for Poptrie<(A::Bits, u8), u32> {
    fn serve(&self, block: &Block<A>) -> u64 {
        sum_matches(block, |address| {
            self.lookup(A::Bits::from(address)).copied()
        })
    }
}

impl<A: Address> Table<A> for Poptrie<(A::Bits, u8), u32> {}
