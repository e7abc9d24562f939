//! Prefixes as tree keys. They sort by first address and then by length, so a route comes directly
//! before the routes inside it.

use std::hash::Hash;
use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

/// An IPv4 prefix: the address above a byte of length, which nodes can search as an integer.
pub(super) type V4 = u64;
/// An IPv6 prefix: the address and the length.
pub(super) type V6 = (u128, u8);

/// A prefix of one family, with no host bits.
pub(super) trait Prefix: Copy + Ord + Hash + Send + Sync + 'static {
    type Address: Copy + Ord + Default + Into<u128> + Send + Sync + 'static;
    /// The length of an address.
    const WIDTH: u8;

    /// The prefix of `len` that holds `address`. A length of one more than `WIDTH` makes a key that
    /// sorts after every prefix that starts there.
    fn new(address: Self::Address, len: u8) -> Self;
    fn first(self) -> Self::Address;
    fn last(self) -> Self::Address;
    fn len(self) -> u8;
    fn to_net(self) -> IpNet;
}

impl Prefix for V4 {
    type Address = u32;
    const WIDTH: u8 = 32;

    #[inline]
    fn new(address: u32, len: u8) -> Self {
        u64::from(address & !u32::MAX.unbounded_shr(len.into())) << 8 | u64::from(len)
    }

    #[inline]
    fn first(self) -> u32 {
        (self >> 8) as u32
    }

    #[inline]
    fn last(self) -> u32 {
        self.first() | u32::MAX.unbounded_shr(self.len().into())
    }

    #[inline]
    fn len(self) -> u8 {
        self as u8
    }

    #[inline]
    fn to_net(self) -> IpNet {
        let len = self.len().min(Self::WIDTH);
        Ipv4Net::new_assert(Ipv4Addr::from_bits(self.first()), len).into()
    }
}

impl Prefix for V6 {
    type Address = u128;
    const WIDTH: u8 = 128;

    #[inline]
    fn new(address: u128, len: u8) -> Self {
        (address & !u128::MAX.unbounded_shr(len.into()), len)
    }

    #[inline]
    fn first(self) -> u128 {
        self.0
    }

    #[inline]
    fn last(self) -> u128 {
        self.0 | u128::MAX.unbounded_shr(self.1.into())
    }

    #[inline]
    fn len(self) -> u8 {
        self.1
    }

    #[inline]
    fn to_net(self) -> IpNet {
        Ipv6Net::new_assert(Ipv6Addr::from_bits(self.0), self.1.min(Self::WIDTH)).into()
    }
}

/// The IPv4 prefix whose mapped form is `prefix`.
pub(super) fn unmapped(prefix: V6) -> Option<V4> {
    let address = Ipv6Addr::from_bits(prefix.first()).to_ipv4_mapped()?;
    let len = prefix.len().checked_sub(V6::WIDTH - V4::WIDTH)?;
    Some(V4::new(address.to_bits(), len))
}

/// A caller's prefix as a key.
#[derive(Clone, Copy)]
pub(super) enum AnyPrefix {
    V4(V4),
    V6(V6),
}

impl AnyPrefix {
    /// Drops host bits, and takes an IPv4-mapped prefix for the IPv4 prefix that it stands for.
    ///
    /// `::ffff:0:0/96` itself stays IPv6. Lists of special IPv6 blocks name it, and do not mean the
    /// whole of IPv4 by that.
    pub(super) fn of(net: IpNet) -> Self {
        match net {
            IpNet::V4(net) => Self::V4(V4::new(net.addr().to_bits(), net.prefix_len())),
            IpNet::V6(net) => {
                let prefix = V6::new(net.addr().to_bits(), net.prefix_len());
                let unmapped = unmapped(prefix).filter(|prefix| prefix.len() > 0);
                unmapped.map_or(Self::V6(prefix), Self::V4)
            }
        }
    }
}

/// Runs the same code on an `IpNet` as a key of whichever family it is in.
macro_rules! as_key {
    ($net:expr, |$key:ident| $body:expr) => {
        match $crate::route::prefix::AnyPrefix::of($net) {
            $crate::route::prefix::AnyPrefix::V4($key) => $body,
            $crate::route::prefix::AnyPrefix::V6($key) => $body,
        }
    };
}
pub(super) use as_key;
