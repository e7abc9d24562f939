//! The route table, against a linear scan and against prefix-trie.

mod changes;
mod churn;
mod edges;
mod heat;
mod model;
mod real;
#[path = "../support/mod.rs"]
mod support;
#[path = "../support/waiting.rs"]
mod waiting;

use std::net::IpAddr;

use hotroot::{IpNet, Maintenance, RouteTable};
use rand::RngExt;

fn net(text: &str) -> IpNet {
    text.parse().unwrap()
}

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn manual<V: Send + Sync + 'static>() -> RouteTable<V> {
    RouteTable::builder()
        .maintenance(Maintenance::Manual)
        .seed(1)
        .build()
        .unwrap()
}

/// An address in `net`, with random host bits.
fn address_in(net: IpNet, random: &mut support::Random) -> IpAddr {
    match net {
        IpNet::V4(net) => IpAddr::V4(
            net.network() | (net.hostmask() & std::net::Ipv4Addr::from_bits(random.random())),
        ),
        IpNet::V6(net) => IpAddr::V6(
            net.network() | (net.hostmask() & std::net::Ipv6Addr::from_bits(random.random())),
        ),
    }
}
