//! A concurrent ordered map for tables that are read far more often than they are written.
//!
//! [`AdaptiveMap`] replaces `Arc<RwLock<BTreeMap>>`. Reads never wait, and a `get` costs little
//! more than in a hash map. Order stays: ranges, ranks, sums and snapshots.
//!
//! ```
//! use hotroot::AdaptiveMap;
//!
//! let prices = AdaptiveMap::new();
//! prices.extend([("apple", 3), ("cherry", 9), ("plum", 4)]);
//!
//! let handle = prices.clone();
//! std::thread::spawn(move || handle.insert("banana", 2)).join().unwrap();
//!
//! assert_eq!(prices.get("cherry"), Some(9));
//! assert_eq!(prices.view().range("b".."d").count(), 2);
//! ```
//!
//! | For | Use |
//! |---|---|
//! | An ordered map shared between threads | [`AdaptiveMap`], and its [`View`] for ordered queries |
//! | Ranges of keys, each with a value: shards, regions, tariffs | [`RangeMap`] |
//! | Longest-prefix match on IP addresses | [`RouteTable`] |
//! | A bounded cache of a slower store | [`Cache`] |
//! | The learned treap alone, with priorities of your own | [`LearnedTreap`], [`ShuffledTreap`] and [`oracle`] |
//!
//! # What it costs
//!
//! - Writers take turns, and each write copies a path of the tree: it takes two to four times as long
//!   as in a `BTreeMap`.
//! - One background thread, shared by all maps, counts reads and reshapes them. Its budget is a
//!   twelfth of a core, and it sleeps when there is no traffic. See [`Maintenance`].
//! - Replaced values are dropped a little later, and maybe on another thread.
//! - Each key is in the tree and in a hashed front, so a map takes over twice the memory of a
//!   `BTreeMap`. [`MapBuilder::front_capacity`] trades speed for that.
//!
//! # Features
//!
//! None is on by default.
//!
//! | Feature | Adds |
//! |---|---|
//! | `serde` | `Serialize` and `Deserialize` for the map and the route table, as a plain map, and for the range map, as a plain list |
//! | `bytes`, `smol_str` | [`ByteKey`] for `Bytes` and `SmolStr`, so that they can be prefix keys |
//! | `metrics` | Reports [`Stats`] through the `metrics` facade, under [a name](MapBuilder::name) |
//! | `etcd` | `fleet::Etcd`, which keeps a map or a route table equal to a prefix of etcd |
//! | `redis` | `fleet::NearCache`, a cache in front of Redis or Valkey |
//! | `cli` | The `hotroot` command, which replays and tunes on your own traces |

mod cache;
mod engine;
mod family;
#[cfg(any(feature = "etcd", feature = "redis"))]
pub mod fleet;
mod front;
mod hash;
#[allow(unsafe_code)]
mod hint;
mod map;
mod op;
pub mod oracle;
mod paper;
mod range;
mod reclaim;
mod route;
mod sync;
mod treap;
mod unwind;
mod yielding;

pub use cache::{Cache, CacheBuilder, CacheStats, EngineStats, Refresh, RemovalCause};
pub use engine::{BuildError, Maintenance, Recording, Stats, Tuning};
pub use equivalent;
pub use ipnet::{self, IpNet};
pub use map::{AdaptiveMap, Batch, IntoRange, MapBuilder, PairRef, Snapshot, View, ViewGuard};
pub use op::Op;
pub use oracle::counters::SketchKind;
pub use paper::{LearnedTreap, ShuffledTreap, TreapIter, TreapKeys, TreapValues};
pub use range::{
    RangeBatch, RangeBuilder, RangeChange, RangeGuard, RangeIter, RangeMap, RangeSnapshot,
    RangeView,
};
pub use route::{
    RouteBatch, RouteBuilder, RouteChange, RouteGuard, RouteIter, RouteSnapshot, RouteTable,
    RouteView,
};
pub use treap::{ByteKey, Change, Iter, Keys, Sum, Summary, Values};

/// The pages whose code runs as tests.
#[cfg(doctest)]
mod pages {
    #[doc = include_str!("../README.md")]
    struct Readme;
    #[doc = include_str!("../docs/caching.md")]
    struct Caching;
    #[cfg(all(feature = "etcd", feature = "redis"))]
    #[doc = include_str!("../docs/fleet.md")]
    struct Fleet;
    #[doc = include_str!("../docs/paper.md")]
    struct Paper;
    #[doc = include_str!("../docs/porting.md")]
    struct Porting;
    #[doc = include_str!("../docs/ranges.md")]
    struct Ranges;
    #[doc = include_str!("../docs/routing.md")]
    struct Routing;
    #[doc = include_str!("../docs/tuning.md")]
    struct Tuning;
}
