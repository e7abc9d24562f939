//! Key types that go in steps, where a range can have a start before its end and yet hold no key.

use std::any::Any;
use std::cmp::{Ordering, Reverse};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4, SocketAddrV6};
use std::num::{NonZero, Saturating, Wrapping};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use super::cut::{Cut, CutSide};
use crate::unwind::Contained;

/// The user's function from a key to the next.
pub(super) type Successor<K> = Arc<Contained<Box<dyn Fn(&K) -> Option<K> + Send + Sync>>>;

/// Whether any key can lie between two cuts.
///
/// Nothing lies between 4 and 5, or below `0u8`. Of a type that is not known to go in steps, we must
/// assume that something lies between any two keys, and beyond each.
pub(super) fn encloses_a_key<K: Ord + 'static>(
    start: Cut<&K>,
    end: Cut<&K>,
    successor: Option<&Successor<K>>,
) -> bool {
    if start >= end {
        return false;
    }
    let (low, high) = match (start, end) {
        (Cut::Beside(_, CutSide::Below), _) | (_, Cut::Beside(_, CutSide::Above)) => return true,
        _ => (start.key(), end.key()),
    };
    match (successor, low) {
        (Some(successor), Some(low)) => {
            successor(low).is_some_and(|next| high.is_none_or(|high| next < *high))
        }
        _ => !is_known_to_be_empty(low.map(|key| key as _), high.map(|key| key as _)),
    }
}

/// Whether the keys are of a standard type that has nothing between them. It is not generic, so that
/// the list is compiled once.
fn is_known_to_be_empty(low: Option<&dyn Any>, high: Option<&dyn Any>) -> bool {
    fn as_type<T: Discrete>(low: Option<&dyn Any>, high: Option<&dyn Any>) -> Option<bool> {
        let [low, high] = [low, high].map(|key| key.and_then(<dyn Any>::downcast_ref::<T>));
        low.or(high).map(|_| T::nothing_between(low, high))
    }
    macro_rules! try_each {
        ($($type:ty),+) => {$(
            if let Some(is_empty) = as_type::<$type>(low, high) {
                return is_empty;
            }
        )+};
    }
    macro_rules! try_wrapped {
        ($($type:ty),+) => { try_each!($($type, Option<$type>, Reverse<$type>),+); };
    }
    macro_rules! try_integers {
        ($($int:ty),+) => {
            try_wrapped!($($int),+);
            try_each!($(NonZero<$int>, Wrapping<$int>, Saturating<$int>),+);
        };
    }
    try_integers!(
        u64, u32, u16, u8, u128, usize, i64, i32, i16, i8, i128, isize
    );
    try_each!(String, &'static str, Box<str>, Arc<str>);
    try_each!(Vec<u8>, &'static [u8], Box<[u8]>, Arc<[u8]>);
    try_each!([u8; 4], [u8; 6], [u8; 8], [u8; 16], [u8; 20], [u8; 32]);
    try_wrapped!(Duration, SystemTime, Instant, char, bool);
    try_each!(
        IpAddr,
        Ipv4Addr,
        Ipv6Addr,
        SocketAddr,
        SocketAddrV4,
        SocketAddrV6,
        Ordering
    );
    false
}

/// A key type that goes in steps.
trait Discrete: 'static {
    /// Whether no key is above `low` and below `high`, which is greater. `None` is no bound.
    fn nothing_between(low: Option<&Self>, high: Option<&Self>) -> bool;
}

/// For types with a least value, if it is known, and a next one after each but the greatest.
macro_rules! stepping {
    ($($type:ty),+: $least:expr, |$key:ident| $next:expr) => {$(
        impl Discrete for $type {
            fn nothing_between(low: Option<&Self>, high: Option<&Self>) -> bool {
                match low {
                    Some(&$key) => $next.as_ref() == high,
                    None => $least.is_some_and(|least: Self| Some(&least) == high),
                }
            }
        }
    )+};
}

/// For types that are in the order of another, with none of its values left out.
macro_rules! ordered_as {
    ($($type:ty),+: |$key:ident| $image:expr) => {$(
        impl Discrete for $type {
            fn nothing_between(low: Option<&Self>, high: Option<&Self>) -> bool {
                let [low, high] = [low, high].map(|key| key.map(|$key| $image));
                Discrete::nothing_between(low.as_ref(), high.as_ref())
            }
        }
    )+};
}

macro_rules! integers {
    ($($int:ty),+) => {
        stepping!($($int),+: Some(Self::MIN), |key| key.checked_add(1));
        stepping!($(NonZero<$int>),+: Some(Self::MIN), |key| {
            (key.get()..=Self::MAX.get()).skip(1).find_map(Self::new)
        });
        ordered_as!($(Wrapping<$int>, Saturating<$int>),+: |key| key.0);
    };
}
integers!(
    u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize
);
stepping!(bool: Some(false), |key| (!key).then_some(true));
stepping!(char: Some(char::MIN), |key| (key..=char::MAX).nth(1));
stepping!(Ordering: Some(Self::Less), |key| {
    [Self::Equal, Self::Greater].into_iter().find(|next| *next > key)
});
stepping!(Duration: Some(Self::ZERO), |key| key.checked_add(Duration::from_nanos(1)));
// The system's clock on Windows goes in steps of 100 ns.
stepping!(SystemTime, Instant: None, |key| {
    let after = |nanos| key.checked_add(Duration::from_nanos(nanos));
    [1, 100].into_iter().filter_map(after).find(|next| *next > key)
});
ordered_as!(Ipv4Addr, Ipv6Addr: |key| key.to_bits());
ordered_as!(SocketAddrV4: |key| (*key.ip(), key.port()));
ordered_as!(SocketAddrV6: |key| (((*key.ip(), key.port()), key.flowinfo()), key.scope_id()));

/// For enums in which all of IPv4 comes before all of IPv6.
macro_rules! two_families {
    ($($type:ty),+) => {$(
        impl Discrete for $type {
            fn nothing_between(low: Option<&Self>, high: Option<&Self>) -> bool {
                fn none<T: Discrete>(low: Option<&T>, high: Option<&T>) -> bool {
                    T::nothing_between(low, high)
                }
                match (low, high) {
                    (None, Some(Self::V4(high))) => none(None, Some(high)),
                    (Some(Self::V4(low)), Some(Self::V4(high))) => none(Some(low), Some(high)),
                    (Some(Self::V4(low)), Some(Self::V6(high))) => {
                        none(Some(low), None) && none(None, Some(high))
                    }
                    (Some(Self::V6(low)), Some(Self::V6(high))) => none(Some(low), Some(high)),
                    (Some(Self::V6(low)), None) => none(Some(low), None),
                    _ => false,
                }
            }
        }
    )+};
}
two_families!(IpAddr, SocketAddr);

/// The string after any other is that one with a zero added.
macro_rules! strings {
    ($($type:ty),+: |$key:ident| $bytes:expr) => {$(
        impl Discrete for $type {
            fn nothing_between(low: Option<&Self>, high: Option<&Self>) -> bool {
                match [low, high].map(|key| key.map(|$key| $bytes)) {
                    [low, Some([all_but_last @ .., 0])] => low == Some(all_but_last),
                    [None, Some([])] => true,
                    _ => false,
                }
            }
        }
    )+};
}
strings!(String, &'static str, Box<str>, Arc<str>: |key| key.as_bytes());
strings!(Vec<u8>, &'static [u8], Box<[u8]>, Arc<[u8]>: |key| &key[..]);

impl<const N: usize> Discrete for [u8; N] {
    fn nothing_between(low: Option<&Self>, high: Option<&Self>) -> bool {
        let next = low.map_or(Some([0; N]), |low| {
            let (mut next, at) = (*low, low.iter().rposition(|&byte| byte < u8::MAX)?);
            next[at] += 1;
            next[at + 1..].fill(0);
            Some(next)
        });
        next.as_ref() == high
    }
}

impl<A: Discrete + Eq, B: Discrete> Discrete for (A, B) {
    fn nothing_between(low: Option<&Self>, high: Option<&Self>) -> bool {
        match (low, high) {
            (Some(low), Some(high)) if low.0 == high.0 => {
                B::nothing_between(Some(&low.1), Some(&high.1))
            }
            _ => {
                A::nothing_between(low.map(|low| &low.0), high.map(|high| &high.0))
                    && low.is_none_or(|low| B::nothing_between(Some(&low.1), None))
                    && high.is_none_or(|high| B::nothing_between(None, Some(&high.1)))
            }
        }
    }
}

impl<T: Discrete> Discrete for Reverse<T> {
    fn nothing_between(low: Option<&Self>, high: Option<&Self>) -> bool {
        T::nothing_between(high.map(|high| &high.0), low.map(|low| &low.0))
    }
}

impl<T: Discrete> Discrete for Option<T> {
    fn nothing_between(low: Option<&Self>, high: Option<&Self>) -> bool {
        match low {
            None => high.is_some_and(Option::is_none),
            Some(None) => high.is_some_and(|high| T::nothing_between(None, high.as_ref())),
            Some(Some(low)) => T::nothing_between(Some(low), high.and_then(Option::as_ref)),
        }
    }
}
