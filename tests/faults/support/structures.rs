//! One interface over every structure, so that a test of what they all promise is written once.

use std::net::{IpAddr, Ipv4Addr};
use std::ops::Range;
use std::time::Duration;

use hotroot::{AdaptiveMap, Cache, IpNet, Maintenance, RangeMap, RouteTable, Stats};

use super::spy::{Call, Spied, Spy};

/// Declares a test for each structure and each of these functions of a [`Kind`]. The binary's
/// `run_test` runs them.
#[allow(unused_macros, reason = "the soak benchmark has no tests")]
macro_rules! on_every_structure {
    ($($test:ident),+ $(,)?) => {
        $(on_every_structure!(@each $test: map Map, routes Routes, ranges Ranges, cache Cache);)+
    };
    (with snapshots: $($test:ident),+ $(,)?) => {
        $(on_every_structure!(@each $test: map Map, routes Routes, ranges Ranges);)+
    };
    (@each $test:ident: $($name:ident $kind:ident),+) => {
        mod $test {$(
            #[test]
            fn $name() {
                let path = concat!(module_path!(), "::", stringify!($name));
                crate::run_test(path, || super::$test(crate::support::Kind::$kind));
            }
        )+}
    };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Map,
    Routes,
    Ranges,
    /// With no bound, and entries that expire after the test has ended.
    Cache,
}

/// What makes a table's keys and values. A route table's keys are prefixes, and are not spied on.
#[derive(Clone, Default)]
pub struct Spies {
    pub keys: Spy,
    pub values: Spy,
}

impl Spies {
    pub fn live(&self) -> isize {
        self.keys.live() + self.values.live()
    }

    pub fn set_hook(&self, hook: impl Fn(Call, &Spied) + Clone + Send + Sync + 'static) {
        self.keys.set_hook(hook.clone());
        self.values.set_hook(hook);
    }

    pub fn clear_hook(&self) {
        self.keys.clear_hook();
        self.values.clear_hook();
    }

    /// One spy for both.
    pub fn of(spy: &Spy) -> Self {
        Self {
            keys: spy.clone(),
            values: spy.clone(),
        }
    }
}

pub type Table = Box<dyn Structure>;

/// Looks keys up at one instant.
pub type Lookup<'a> = Box<dyn Fn(u64) -> Option<u64> + 'a>;

/// A table from numbers to numbers.
pub trait Structure: Send + Sync {
    /// Takes a value that may come from another spy.
    fn store(&self, key: u64, value: Spied);
    fn get(&self, key: u64) -> Option<u64>;
    fn remove(&self, key: u64);
    /// In one step.
    fn remove_range(&self, keys: Range<u64>);
    fn clear(&self);
    fn len(&self) -> usize;
    fn maintain(&self);
    fn stats(&self) -> Stats;
    fn handle(&self) -> Table;
    fn spies(&self) -> &Spies;

    fn view(&self) -> Lookup<'_> {
        unreachable!("this structure has no views")
    }

    fn snapshot(&self) -> Lookup<'static> {
        unreachable!("this structure has no snapshots")
    }

    /// Swaps in a table in which each number below `len` is its own value.
    fn reload(&self, _len: u64) {
        unreachable!("this structure has no reloads")
    }

    fn insert(&self, key: u64, value: u64) {
        self.store(key, self.spies().values.make(value));
    }

    /// Reads each of `keys` some `times`, and checks that it is there.
    fn read(&self, keys: Range<u64>, times: usize) {
        for key in (0..times).flat_map(|_| keys.clone()) {
            assert!(self.get(key).is_some(), "{key} is missing");
        }
    }
}

impl Kind {
    pub const ALL: [Self; 4] = [Self::Map, Self::Routes, Self::Ranges, Self::Cache];

    /// A table in which each number below `len` is its own value.
    pub fn table(self, maintenance: Maintenance, spies: &Spies, len: u64) -> Table {
        macro_rules! built {
            ($builder:expr) => {
                Of(
                    $builder.maintenance(maintenance).seed(7).build().unwrap(),
                    spies.clone(),
                )
            };
        }
        let loaded = |table: Table| {
            table.reload(len);
            table
        };
        match self {
            Self::Map => loaded(Box::new(built!(AdaptiveMap::builder()))),
            Self::Routes => loaded(Box::new(built!(RouteTable::builder()))),
            Self::Ranges => loaded(Box::new(built!(RangeMap::builder()))),
            Self::Cache => {
                let table = built!(Cache::builder().time_to_live(Duration::from_secs(1 << 24)));
                (0..len).for_each(|id| table.0.insert(spies.keys.make(id), spies.values.make(id)));
                Box::new(table)
            }
        }
    }
}

struct Of<T>(T, Spies);

/// The methods that are the same for all.
macro_rules! common_methods {
    () => {
        fn len(&self) -> usize {
            self.0.len()
        }
        fn maintain(&self) {
            self.0.maintain();
        }
        fn handle(&self) -> Table {
            Box::new(Self(self.0.clone(), self.1.clone()))
        }
        fn spies(&self) -> &Spies {
            &self.1
        }
    };
}

/// Those of a structure with versions. `$get` finds a key's value in a view, and `$stored` is the key
/// that the table has for a number.
macro_rules! versioned_methods {
    (|$view:ident, $key:ident| $get:expr, |$keys:ident, $id:ident| $stored:expr) => {
        common_methods!();
        fn reload(&self, len: u64) {
            let $keys = &self.1.keys;
            self.0
                .replace_all((0..len).map(|$id| ($stored, self.1.values.make($id))));
        }
        fn get(&self, $key: u64) -> Option<u64> {
            let $view = self.0.view();
            $get.map(|value| value.id)
        }
        fn view(&self) -> Lookup<'_> {
            let $view = self.0.view();
            Box::new(move |$key| $get.map(|value| value.id))
        }
        fn snapshot(&self) -> Lookup<'static> {
            let $view = self.0.snapshot();
            Box::new(move |$key| $get.map(|value| value.id))
        }
        fn clear(&self) {
            self.0.clear();
        }
        fn stats(&self) -> Stats {
            self.0.stats()
        }
    };
}

impl Structure for Of<AdaptiveMap<Spied, Spied>> {
    versioned_methods!(|view, key| view.get(&key), |keys, id| keys.make(id));
    fn store(&self, key: u64, value: Spied) {
        self.0.insert(self.1.keys.make(key), value);
    }
    fn remove(&self, key: u64) {
        self.0.remove(&key);
    }
    fn remove_range(&self, keys: Range<u64>) {
        self.0.batch(|batch| _ = batch.remove_range(keys));
    }
}

/// Each key is a /28, and they wrap round after 2^28 keys.
fn address(key: u64) -> IpAddr {
    Ipv4Addr::from_bits((key as u32) << 4).into()
}

fn prefix(key: u64) -> IpNet {
    IpNet::new_assert(address(key), 28)
}

impl Structure for Of<RouteTable<Spied>> {
    versioned_methods!(
        |view, key| view.lookup(address(key)).map(|(_, value)| value),
        |_keys, id| prefix(id)
    );
    fn store(&self, key: u64, value: Spied) {
        self.0.insert(prefix(key), value);
    }
    fn remove(&self, key: u64) {
        self.0.remove(prefix(key));
    }
    fn remove_range(&self, keys: Range<u64>) {
        self.0
            .batch(|batch| keys.for_each(|key| drop(batch.remove(prefix(key)))));
    }
}

/// Each key is the range from it to the next.
impl Structure for Of<RangeMap<Spied, Spied>> {
    versioned_methods!(|view, key| view.get(&key), |keys, id| keys.make(id)
        ..keys.make(id + 1));
    fn store(&self, key: u64, value: Spied) {
        let keys = &self.1.keys;
        self.0.insert(keys.make(key)..keys.make(key + 1), value);
    }
    fn remove(&self, key: u64) {
        self.remove_range(key..key + 1);
    }
    fn remove_range(&self, range: Range<u64>) {
        let keys = &self.1.keys;
        self.0.remove(keys.make(range.start)..keys.make(range.end));
    }
}

impl Structure for Of<Cache<Spied, Spied>> {
    common_methods!();
    fn store(&self, key: u64, value: Spied) {
        self.0.insert(self.1.keys.make(key), value);
    }
    fn get(&self, key: u64) -> Option<u64> {
        self.0.get(&key).map(|value| value.id)
    }
    fn remove(&self, key: u64) {
        self.0.invalidate(&key);
    }
    fn remove_range(&self, keys: Range<u64>) {
        self.0.invalidate_range(keys);
    }
    fn clear(&self) {
        self.0.invalidate_all();
    }
    fn stats(&self) -> Stats {
        let stats = self.0.stats();
        let mut of_all = Stats::default();
        (of_all.len, of_all.pending_bytes) = (stats.map.len, stats.map.pending_bytes);
        (of_all.sample_rate, of_all.worker_time) = (stats.map.sample_rate, stats.map.worker_time);
        (of_all.reads, of_all.memory_bytes) = (stats.hits + stats.misses, stats.memory_bytes);
        of_all
    }
}
