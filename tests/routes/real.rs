//! A whole BGP table, against prefix-trie.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;

use flate2::read::GzDecoder;
use hotroot::{IpNet, RouteTable};
use prefix_trie::joint::JointPrefixMap;
use rand::RngExt;
use rand::seq::SliceRandom;

use crate::support::{Random, seeded, zipf};
use crate::{address_in, net};

pub fn routes(random: &mut Random) -> Vec<IpNet> {
    let Some(data) = std::env::var_os("HOTROOT_DATA") else {
        eprintln!("HOTROOT_DATA is not set: using generated routes");
        let spaces = [(net("0.0.0.0/0"), 8..25), (net("2000::/8"), 16..65)]
            .into_iter()
            .cycle();
        let mut prefix =
            |(space, lengths)| IpNet::new(address_in(space, random), random.random_range(lengths));
        return spaces
            .take(200_000)
            .map(|space| prefix(space).unwrap().trunc())
            .collect();
    };
    let lines = ["v4", "v6"].into_iter().flat_map(|family| {
        let file =
            File::open(Path::new(&data).join(format!("routes/routeviews-2015-{family}.txt.gz")));
        BufReader::new(GzDecoder::new(file.unwrap())).lines()
    });
    lines
        .map(|line| net(line.unwrap().split('\t').next().unwrap()))
        .collect()
}

#[test]
fn a_million_lookups_agree_with_prefix_trie() {
    let mut random = seeded(1);
    let mut prefixes = routes(&mut random);
    let table: RouteTable<u32> = prefixes.iter().copied().zip(0..).collect();
    let mut trie: JointPrefixMap<IpNet, u32> = prefixes.iter().copied().zip(0..).collect();
    prefixes.shuffle(&mut random);

    let anywhere = [net("0.0.0.0/0"), net("2000::/4")];
    for (step, rank) in zipf(prefixes.len(), 1.1, 2).take(1_000_000).enumerate() {
        let prefix = if step % 4 == 0 {
            anywhere[step / 4 % 2]
        } else {
            prefixes[rank]
        };
        let address = address_in(prefix, &mut random);
        let expected = trie
            .get_lpm(&address.into())
            .map(|(net, value)| (net, *value));
        assert_eq!(table.lookup(address), expected, "{address}");
        if step % 1000 == 1 {
            assert_eq!(table.remove(prefix), trie.remove(&prefix));
        } else if step % 1000 == 2 {
            assert_eq!(table.insert(prefix, 7), trie.insert(prefix, 7));
        } else if step % 100_000 == 3 {
            table.maintain();
        }
    }
    assert_eq!(table.stats().front_hit_ratio(), 1.0);
}
