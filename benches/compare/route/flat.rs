//! IPv4 routes written out for every /24, as in DIR-24-8: the fewest steps that a lookup can take.

use super::routes::{Address, Route};

/// With this bit, an entry is the start of 256 more, one for each host.
const BY_HOST: u32 = 1 << 31;

pub struct Flat {
    by_24: Vec<u32>,
    by_host: Vec<u32>,
}

#[inline(always)]
fn bits_of<A: Address>(address: A) -> usize {
    A::Bits::from(address).into() as usize
}

impl Flat {
    pub fn new<A: Address>(routes: &[Route<A>]) -> Self {
        assert_eq!(A::LENGTH, 32, "a flat table is for IPv4");
        let (mut by_24, mut by_host) = (vec![0; 1 << 24], Vec::new());
        let mut routes = routes.to_vec();
        routes.sort_by_key(|route| route.length);
        for route in routes {
            let (first, hosts) = (bits_of(route.first), 1usize << (32 - route.length));
            if route.length <= 24 {
                by_24[first >> 8..][..hosts >> 8].fill(route.value);
                continue;
            }
            let entry = &mut by_24[first >> 8];
            if *entry & BY_HOST == 0 {
                let start = by_host.len();
                by_host.resize(start + 256, *entry);
                *entry = BY_HOST | start as u32;
            }
            by_host[(*entry ^ BY_HOST) as usize + first % 256..][..hosts].fill(route.value);
        }
        Self { by_24, by_host }
    }

    /// The value of the longest match, or 0.
    #[inline(always)]
    pub fn lookup<A: Address>(&self, address: A) -> u32 {
        let bits = bits_of(address);
        match self.by_24[bits >> 8] {
            entry if entry & BY_HOST == 0 => entry,
            entry => self.by_host[(entry ^ BY_HOST) as usize + bits % 256],
        }
    }
}
