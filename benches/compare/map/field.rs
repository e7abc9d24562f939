//! The maps that are compared: hotroot under several settings, and its peers.

use hotroot::{AdaptiveMap, Recording};

use super::entries::MILLION;
use super::table::Key;
use crate::contender::{Contender, HOTROOT};
use crate::goal::SpeedGoal;
use crate::headline::{Bar, Group, Kind};
use crate::timings::Timings;

pub const UNLEARNED: Contender = Contender::new("off", "`Recording::Off`");
pub const FIFTH: Contender = Contender::new("fifth", "front of 196,608");
pub const TENTH: Contender = Contender::new("tenth", "front of a tenth");
pub const FRONTLESS: Contender = Contender::new("no-front", "no front");
pub const BARE: Contender = Contender::new("bare", "no front, `Recording::Off`");
pub const TRUSTING: Contender = Contender::new("trust-hash", "`trust_hash`");

pub const LOCK: Contender = Contender::new("rwlock", "the lock");
pub const SWAP: Contender = Contender::new("arcswap", "`ArcSwap`");
pub const CONGEE: Contender = Contender::new("congee", "congee");
pub const DASHMAP: Contender = Contender::new("dashmap", "dashmap");
pub const PAPAYA: Contender = Contender::new("papaya", "papaya");

// These three read more slowly than the lock or `ArcSwap`.
pub const SKIPLIST: Contender = Contender::new("skiplist", "crossbeam-skiplist").on_request();
pub const SCC: Contender = Contender::new("scc", "scc `TreeIndex`").on_request();
pub const CONCREAD: Contender = Contender::new("concread", "concread").on_request();

/// The ordered maps that take any key.
pub const ORDERED: &[Contender] = &[LOCK, SWAP, SKIPLIST, SCC, CONCREAD];
pub const UNORDERED: &[Contender] = &[DASHMAP, PAPAYA];

pub const CONTENDERS: &[Contender] = &[
    HOTROOT, UNLEARNED, FIFTH, TENTH, FRONTLESS, BARE, LOCK, SWAP, SKIPLIST, SCC, CONCREAD, CONGEE,
    DASHMAP, PAPAYA,
];

/// A whole front has only its order to learn.
pub const WARM_UP_READS: usize = 4 * MILLION;
/// A limited front has to find out which keys belong in it.
pub const WARM_UP_READS_OF_LIMITED: usize = 32 * MILLION;

pub const LEARNING_COSTS_LITTLE: SpeedGoal = SpeedGoal::new(
    "ordered reads and writes: `Recording::Off`",
    &[UNLEARNED],
    0.95,
)
.in_every_row();

/// hotroot and the concurrent peers, less those that can't take part in a row.
pub fn all_but(absent: &[Contender]) -> Vec<Contender> {
    let mut field = [&[HOTROOT], ORDERED, &[CONGEE], UNORDERED].concat();
    field.retain(|contender| !absent.contains(contender));
    field
}

/// A row as the chart shows it.
pub fn headline(title: &'static str, timings: &Timings) -> Group {
    let bar = |contender, name, kind| {
        let (_, nanoseconds) = timings.fastest(&[contender])?;
        Some(Bar {
            name,
            kind,
            nanoseconds,
        })
    };
    let bars = [
        bar(HOTROOT, "hotroot", Kind::Ours),
        bar(UNLEARNED, "hotroot, not learning", Kind::Unlearned),
        bar(LOCK, "RwLock<BTreeMap>", Kind::Ordered),
        bar(DASHMAP, "dashmap (no order)", Kind::Unordered),
    ];
    let bars = bars.into_iter().flatten().collect();
    Group { title, bars }
}

/// The map of these entries that `contender` stands for, unless it is a peer.
pub fn hotroot<K: Key>(contender: Contender, entries: &[(K, u64)]) -> Option<AdaptiveMap<K, u64>> {
    let builder = AdaptiveMap::builder();
    let builder = match contender {
        HOTROOT => return Some(entries.iter().cloned().collect()),
        UNLEARNED => builder.recording(Recording::Off),
        BARE => builder.recording(Recording::Off).front_capacity(0),
        TRUSTING => builder.trust_hash(true),
        FIFTH => builder.front_capacity(196_608),
        TENTH => builder.front_capacity(entries.len() / 10),
        FRONTLESS => builder.front_capacity(0),
        _ => return None,
    };
    let map = builder.build().expect("the settings are valid");
    map.replace_all(entries.iter().cloned());
    Some(map)
}
