//! The standard key types that go in steps, where two keys can have no other between them.

use std::any::{Any, TypeId};
use std::cmp::{Ordering, Reverse};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4, SocketAddrV6};
use std::num::{NonZero, Saturating, Wrapping};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use crate::ByteKey;

/// What lies above one key and below a greater one. `None` is no bound.
type Gap<T> = [Option<T>; 2];

/// Whether the keys are of a standard type that has nothing between them. It is not generic, so that
/// the list is compiled once.
pub(super) fn is_known_to_be_empty(gap: Gap<&dyn Any>) -> bool {
    let key_type = gap[0].or(gap[1]).map(<dyn Any>::type_id);
    macro_rules! decide {
        ($rule:ident: $($type:ty),+) => {$(
            if key_type == Some(TypeId::of::<$type>()) {
                return $rule(gap.map(|key| key?.downcast_ref::<$type>()));
            }
        )+};
    }
    macro_rules! decide_wrapped {
        ($($type:ty),+) => { decide!(has_no_step: $($type, Option<$type>, Reverse<$type>),+); };
    }
    macro_rules! decide_integers {
        ($($int:ty),+) => {
            decide_wrapped!($($int),+);
            decide!(has_no_step: $(NonZero<$int>, Wrapping<$int>, Saturating<$int>),+);
        };
    }
    decide_integers!(u8, u16, u32, u64, u128, usize);
    decide_integers!(i8, i16, i32, i64, i128, isize);
    decide_wrapped!(Duration, SystemTime, Instant, char, bool);
    decide!(has_no_step: IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4, SocketAddrV6);
    decide!(has_no_step: Ordering, [u8; 4], [u8; 6], [u8; 8], [u8; 16], [u8; 20], [u8; 32]);
    decide!(has_no_string: String, &str, Box<str>, Arc<str>, Vec<u8>, &[u8], Box<[u8]>, Arc<[u8]>);
    false
}

/// The empty string is the least, and the string after any other is that one with a zero added.
fn has_no_string(gap: Gap<&impl ByteKey>) -> bool {
    match gap.map(|key| key.map(ByteKey::key_bytes)) {
        [low, Some([all_but_last @ .., 0])] => low == Some(all_but_last),
        [low, high] => low.is_none() && high == Some(&[]),
    }
}

fn has_no_step(gap: Gap<&impl Discrete>) -> bool {
    Discrete::is_empty(gap.map(Option::<&_>::copied))
}

/// A key type that goes in steps.
trait Discrete: Copy {
    /// Whether no key lies in `gap`, which has at least one bound.
    fn is_empty(gap: Gap<Self>) -> bool;
}

/// For types with a least value, if it is known, and a next one after each but the greatest.
macro_rules! stepping {
    ($($type:ty),+: $least:expr, |$key:ident| $next:expr) => {$(
        impl Discrete for $type {
            fn is_empty([low, high]: Gap<Self>) -> bool {
                low.map_or($least, |$key| $next) == high
            }
        }
    )+};
}

/// For types that are in the order of another, with none of its values left out.
macro_rules! ordered_as {
    ($($type:ty),+: |$key:ident| $image:expr) => {$(
        impl Discrete for $type {
            fn is_empty(gap: Gap<Self>) -> bool {
                Discrete::is_empty(gap.map(|key| key.map(|$key| $image)))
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
integers!(u8, u16, u32, u64, u128, usize);
integers!(i8, i16, i32, i64, i128, isize);
stepping!(bool: Some(false), |key| (!key).then_some(true));
stepping!(char: Some(char::MIN), |key| (key..=char::MAX).nth(1));
stepping!(Duration: Some(Self::ZERO), |key| key.checked_add(Duration::from_nanos(1)));
// The system's clock on Windows goes in steps of 100 ns.
stepping!(SystemTime, Instant: None, |key| {
    let after = |nanos| key.checked_add(Duration::from_nanos(nanos));
    [1, 100].into_iter().filter_map(after).find(|next| *next > key)
});
stepping!([u8; 4], [u8; 6], [u8; 8], [u8; 16], [u8; 20], [u8; 32]: Some(Self::default()), |key| {
    let (mut next, at) = (key, key.iter().rposition(|&byte| byte < u8::MAX)?);
    next[at] += 1;
    next[at + 1..].fill(0);
    Some(next)
});
ordered_as!(Ordering: |key| key.is_ge().then_some(key.is_gt()));
ordered_as!(Ipv4Addr, Ipv6Addr: |key| key.to_bits());
ordered_as!(SocketAddrV4: |key| (*key.ip(), key.port()));
ordered_as!(SocketAddrV6: |key| (((*key.ip(), key.port()), key.flowinfo()), key.scope_id()));
// All of IPv4 comes before all of IPv6, as every `Ok` comes before every `Err`.
ordered_as!(IpAddr, SocketAddr: |key| match key {
    Self::V4(address) => Ok(address),
    Self::V6(address) => Err(address),
});

impl<A: Discrete, B: Discrete> Discrete for Result<A, B> {
    fn is_empty(gap: Gap<Self>) -> bool {
        match gap {
            [low, Some(Ok(high))] => A::is_empty([low.and_then(Result::ok), Some(high)]),
            [Some(Err(low)), high] => B::is_empty([Some(low), high.and_then(Result::err)]),
            [Some(Ok(low)), Some(Err(high))] => {
                A::is_empty([Some(low), None]) && B::is_empty([None, Some(high)])
            }
            _ => false,
        }
    }
}

impl<A: Discrete + Eq, B: Discrete> Discrete for (A, B) {
    fn is_empty(gap: Gap<Self>) -> bool {
        match gap {
            [Some(low), Some(high)] if low.0 == high.0 => B::is_empty([Some(low.1), Some(high.1)]),
            [low, high] => {
                A::is_empty(gap.map(|key| Some(key?.0)))
                    && low.is_none_or(|low| B::is_empty([Some(low.1), None]))
                    && high.is_none_or(|high| B::is_empty([None, Some(high.1)]))
            }
        }
    }
}

impl<T: Discrete> Discrete for Reverse<T> {
    fn is_empty([low, high]: Gap<Self>) -> bool {
        T::is_empty([high, low].map(|key| Some(key?.0)))
    }
}

impl<T: Discrete> Discrete for Option<T> {
    fn is_empty(gap: Gap<Self>) -> bool {
        match gap {
            [None, high] => matches!(high, Some(None)),
            [Some(None), None] => false,
            [Some(low), high] => T::is_empty([low, high.flatten()]),
        }
    }
}
