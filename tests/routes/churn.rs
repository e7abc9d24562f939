//! Streams of changes, checked against prefix-trie at and beside both ends of each changed prefix.

use std::fmt::Debug;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use hotroot::{IpNet, Maintenance, RouteTable, RouteView};
use prefix_trie::joint::JointPrefixMap;
use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use crate::support::{Random, seeded};
use crate::{address_in, manual, net, real};

type Trie<V> = JointPrefixMap<IpNet, V>;

fn ends(net: IpNet) -> [IpAddr; 4] {
    macro_rules! around {
        ($net:expr, $address:ty) => {{
            let (first, last) = ($net.network().to_bits(), $net.broadcast().to_bits());
            [first.wrapping_sub(1), first, last, last.wrapping_add(1)]
                .map(|bits| <$address>::from_bits(bits).into())
        }};
    }
    match net {
        IpNet::V4(net) => around!(net, Ipv4Addr),
        IpNet::V6(net) => around!(net, Ipv6Addr),
    }
}

fn check<V: PartialEq + Debug>(view: &RouteView<V>, trie: &Trie<V>, prefixes: &[IpNet]) {
    let addresses: Vec<IpAddr> = prefixes.iter().copied().flat_map(ends).collect();
    let together: Vec<_> = view.lookup_many(&addresses).collect();
    assert_eq!(together.len(), addresses.len());
    for (address, together) in addresses.into_iter().zip(together) {
        let expected = trie.get_lpm(&address.into());
        assert_eq!(
            (view.lookup(address), together),
            (expected, expected),
            "{address}"
        );
    }
}

fn inside(space: IpNet, lengths: std::ops::RangeInclusive<u8>, random: &mut Random) -> IpNet {
    let len = random.random_range(lengths);
    IpNet::new(address_in(space, random), len).unwrap().trunc()
}

#[test]
fn bursts_flap_a_few_thousand_of_a_million_routes() {
    let mut random = seeded(2);
    let mut prefixes = real::routes(&mut random);
    for index in 0..1_000_000 - prefixes.len() {
        let outer = prefixes[index];
        let longest = if outer.addr().is_ipv4() { 24 } else { 48 };
        let len = outer.prefix_len().max(longest);
        prefixes.push(inside(outer, len..=len, &mut random));
    }
    let table: RouteTable<u32> = prefixes.iter().copied().zip(0..).collect();
    let mut trie: Trie<u32> = prefixes.iter().copied().zip(0..).collect();

    let mut flapping: Vec<IpNet> = prefixes.sample(&mut random, 3000).copied().collect();
    for index in 0..300 {
        let host = IpNet::from(flapping[index].addr());
        flapping.push(inside(host, 0..=host.prefix_len(), &mut random));
    }
    let (first, first_trie) = (table.snapshot(), trie.clone());
    for burst in 0..300 {
        let size = random.random_range(1..200);
        let changed: Vec<IpNet> = flapping.sample(&mut random, size).copied().collect();
        for &prefix in &changed {
            if random.random_bool(0.4) {
                assert_eq!(table.remove(prefix), trie.remove(&prefix));
            } else {
                assert_eq!(table.insert(prefix, burst), trie.insert(prefix, burst));
            }
            check(&table.view(), &trie, &[prefix]);
        }
        check(&table.view(), &trie, &changed);
    }
    check(&first, &first_trie, &flapping);
    assert_eq!(table.stats().front_hit_ratio(), 1.0);
}

/// Fills a few crowded ranges and empties them again, in batches of any size, so that blocks take
/// every form and change between them while other changes wait.
fn grows_and_shrinks<V: Clone + PartialEq + Debug + Send + Sync + 'static>(value: fn(u32) -> V) {
    let spaces = [
        (net("0.0.0.0/0"), 0..=14),
        (net("10.0.0.0/14"), 8..=26),
        (net("255.255.254.0/23"), 22..=32),
        (net("2000::/7"), 1..=20),
        (net("2001:db8::/34"), 28..=52),
        (net("2001:db8::/56"), 48..=66),
        (
            net("ffff:ffff:ffff:ffff:ffff:ffff:ffff:fe00/119"),
            116..=128,
        ),
    ];
    for (seed, capacity) in [(1, usize::MAX), (2, usize::MAX), (3, 300)] {
        let mut random = seeded(seed);
        let builder = RouteTable::builder().maintenance(Maintenance::Manual);
        let table = builder.front_capacity(capacity).seed(seed).build().unwrap();
        let mut trie = Trie::new();
        let mut prefixes: Vec<IpNet> = (spaces.iter().cycle().take(2000))
            .map(|(space, lengths)| inside(*space, lengths.clone(), &mut random))
            .collect();
        let mut values = (0..).map(value);
        for share_announced in [0.9, 0.2, 0.7, 0.0] {
            prefixes.shuffle(&mut random);
            let mut rest = &prefixes[..];
            while !rest.is_empty() {
                let size = 1 << random.random_range(0..7);
                let changed = rest.split_off(..rest.len().min(size)).unwrap();
                table.batch(|batch| {
                    for (&prefix, value) in changed.iter().zip(&mut values) {
                        if random.random_bool(share_announced) {
                            assert_eq!(
                                batch.insert(prefix, value.clone()),
                                trie.insert(prefix, value)
                            );
                        } else {
                            assert_eq!(batch.remove(prefix), trie.remove(&prefix));
                        }
                    }
                });
                // Frees what was withdrawn, so that a cell that still pointed to it would show.
                table.maintain();
                check(&table.view(), &trie, changed);
                assert!(table.stats().front_len <= capacity);
            }
            check(&table.view(), &trie, &prefixes);
        }
        assert!(table.is_empty() && table.stats().front_hits > 0);
    }
}

#[test]
fn blocks_of_copied_values_grow_and_shrink() {
    grows_and_shrinks(|n| n);
}

#[test]
fn blocks_of_borrowed_values_grow_and_shrink() {
    grows_and_shrinks(std::sync::Arc::new);
}

/// Long routes and their marks fill lists to hundreds of runs before those become branches.
#[test]
fn lists_of_host_routes_grow_split_and_join() {
    let mut random = seeded(5);
    for space in [
        "2000::/3",
        "2001:db8::/40",
        "2001:db8::/64",
        "0.0.0.0/0",
        "10.0.0.0/16",
    ]
    .map(net)
    {
        let (shortest, longest) = (space.prefix_len(), space.max_prefix_len());
        let mut prefixes: Vec<IpNet> = (0..900)
            .map(|index| if index % 60 == 0 { shortest } else { longest })
            .map(|shortest| inside(space, shortest..=longest, &mut random))
            .collect();
        let (table, mut trie, mut kept) = (manual(), Trie::new(), Vec::new());
        for is_announced in [true, false] {
            prefixes.shuffle(&mut random);
            for (index, &prefix) in prefixes.iter().enumerate() {
                if is_announced {
                    table.insert(prefix, index.to_string());
                    trie.insert(prefix, index.to_string());
                } else {
                    assert_eq!(table.remove(prefix), trie.remove(&prefix));
                }
                check(&table.view(), &trie, &[prefix]);
                if index % 150 == 0 {
                    kept.push((table.snapshot(), trie.clone()));
                }
            }
        }
        // Snapshots keep their blocks when the table and the other snapshots have gone.
        drop(table);
        kept.shuffle(&mut random);
        for (snapshot, trie) in kept {
            check(&snapshot, &trie, &prefixes);
        }
    }
}

#[test]
fn memory_follows_the_routes() {
    let mut random = seeded(4);
    let spaces = [(net("0.0.0.0/0"), 8..=32), (net("2000::/3"), 16..=128)];
    let prefixes: Vec<IpNet> = (spaces.iter().cycle().take(20_000))
        .map(|(space, lengths)| inside(*space, lengths.clone(), &mut random))
        .collect();
    let (small, shrunk) = (manual::<u32>(), manual::<u32>());
    small.extend(prefixes[..10].iter().copied().zip(0..));
    shrunk.extend(prefixes.iter().copied().zip(0..));
    for prefix in prefixes
        .iter()
        .filter(|prefix| small.get(**prefix).is_none())
    {
        shrunk.remove(*prefix);
    }
    shrunk.maintain();
    for table in [small, shrunk] {
        assert!(table.stats().memory_bytes < 16 << 10, "{:?}", table.stats());
    }
}
