//! What the route tables hold, and streams of addresses to look up.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::Path;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use prefix_trie::PrefixMap;
use rand::RngExt;

use crate::data;
use crate::row::Result;
use crate::workload::{self, Block, Heat, Picker, seeded};

/// IPv4 or IPv6, in the forms that the peers are fastest with.
pub trait Address:
    ip_network_table_deps_treebitmap::address::Address + Into<IpAddr> + Ord + Send + Sync + 'static
{
    const LENGTH: u8;
    type Bits: poptrie::Address + From<Self> + Into<u128> + Send + Sync + 'static;
    type Net: prefix_trie::Prefix + Into<IpNet> + Send + Sync + 'static;

    /// Keeps the low `LENGTH` bits.
    fn truncate(bits: u128) -> Self;
    fn of_family(address: IpAddr) -> Option<Self>;
    fn net(self, length: u8) -> Self::Net;
}

macro_rules! address {
    ($address:ty, $variant:ident, $bits:ty, $net:ty) => {
        impl Address for $address {
            const LENGTH: u8 = <$bits>::BITS as u8;
            type Bits = $bits;
            type Net = $net;

            fn truncate(bits: u128) -> Self {
                Self::from_bits(bits as $bits)
            }

            fn of_family(address: IpAddr) -> Option<Self> {
                if let IpAddr::$variant(address) = address {
                    Some(address)
                } else {
                    None
                }
            }

            #[inline]
            fn net(self, length: u8) -> $net {
                <$net>::new_assert(self, length)
            }
        }
    };
}

address!(Ipv4Addr, V4, u32, Ipv4Net);
address!(Ipv6Addr, V6, u128, Ipv6Net);

/// The value is the route's position in its table, from 1, so a checksum tells which one matched.
#[derive(Clone, Copy)]
pub struct Route<A> {
    pub first: A,
    pub length: u8,
    pub value: u32,
}

impl<A: Address> Route<A> {
    pub fn net(&self) -> A::Net {
        self.first.net(self.length)
    }

    fn host(&self, random: u128) -> A {
        let host_bits = u32::from(A::LENGTH - self.length);
        let host = random.unbounded_shr(u128::BITS - host_bits);
        A::truncate(A::Bits::from(self.first).into() | host)
    }
}

pub struct Routes<A: Address> {
    pub all: Vec<Route<A>>,
    /// Gives the right answers, which every contender must then agree with.
    reference: PrefixMap<A::Net, u32>,
}

impl<A: Address> Routes<A> {
    /// Reads a table, or makes one up.
    pub fn load(file: Option<&Path>) -> Result<Self> {
        let prefixes = file.map_or_else(|| Ok(generate()), read)?;
        let route = |((first, length), value)| Route {
            first,
            length,
            value,
        };
        let all: Vec<Route<A>> = prefixes.into_iter().zip(1..).map(route).collect();
        let reference = all.iter().map(|route| (route.net(), route.value)).collect();
        Ok(Self { all, reference })
    }

    /// The value of the longest match, or 0.
    pub fn answer(&self, address: A) -> u64 {
        let found = self.reference.get_lpm(&address.net(A::LENGTH));
        found.map_or(0, |(_, &value)| value.into())
    }

    /// The value of exactly this route's prefix.
    pub fn value_of(&self, route: &Route<A>) -> Option<u32> {
        self.reference.get(&route.net()).copied()
    }

    /// Random hosts of prefixes chosen by `heat`; or for `Uniform`, any address at all.
    pub fn addresses(&self, heat: Heat) -> impl Iterator<Item = Block<A>> {
        let mut hot = Picker::new(heat, self.all.len(), 2);
        let mut random = seeded(3);
        workload::reads(move || {
            let address = match heat {
                Heat::Uniform => A::truncate(random.random()),
                _ => self.all[hot.pick()].host(random.random()),
            };
            (address, self.answer(address))
        })
    }
}

fn read<A: Address>(file: &Path) -> Result<BTreeSet<(A, u8)>> {
    let prefix = |line: &str| {
        let net = line.split('\t').next()?.parse::<IpNet>().ok()?;
        Some((A::of_family(net.network())?, net.prefix_len()))
    };
    let text = data::read_lines(file)?;
    let prefixes = text.lines().zip(1..).map(|(line, number)| {
        let fault = || {
            format!(
                "{}:{number}: no prefix of this file's family",
                file.display()
            )
        };
        Ok(prefix(line).ok_or_else(fault)?)
    });
    prefixes.collect()
}

/// About half a million prefixes, most of them /24, as in a BGP table for IPv4.
fn generate<A: Address>() -> BTreeSet<(A, u8)> {
    let mut random = seeded(1);
    let prefix = |_| {
        let length = 24 - (random.random::<u8>().trailing_zeros() as u8);
        (
            A::truncate(random.random::<u128>() << (A::LENGTH - length)),
            length,
        )
    };
    (0..500_000).map(prefix).collect()
}
