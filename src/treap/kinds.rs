//! Recognises the key and value types that have a faster path, with no trait for users to implement.
//!
//! Every test here is on types alone, so an optimised build folds it to a constant. `typeid`
//! ignores lifetimes, which is sound because the only listed types that have one are shared
//! references and `Cow`, and those are only read, for no longer than the borrow that they came
//! from.

use std::borrow::{Borrow, Cow};
use std::mem::{needs_drop, transmute_copy};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4};
use std::sync::Arc;
use std::time::Duration;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

/// The size of the largest plain type.
pub(super) const MAX_PLAIN: usize = 32;

/// Whether `T` is one of the listed types. The size test spares unoptimised builds most of the list.
macro_rules! is_one_of {
    ($T:ty: $($listed:ty),+) => {
        $((const { size_of::<$T>() == size_of::<$listed>() } && same::<$T, $listed>()))||+
    };
}

#[inline]
pub(super) fn same<A: ?Sized, B: ?Sized>() -> bool {
    typeid::of::<A>() == typeid::of::<B>()
}

/// Whether `T` has no padding, fits 16 bytes, and is valid whatever its bits.
#[inline]
fn is_bits<T>() -> bool {
    is_one_of!(T: u64, u32, usize, i64, i32, isize, u16, i16, u8, i8, u128, i128)
        || is_one_of!(T: Ipv4Addr, Ipv6Addr, [u8; 4], [u8; 6], [u8; 8], [u8; 16])
}

/// Whether `T` is a known `Copy` type without interior mutability, whose copies nobody can tell
/// apart. These are stored in nodes; any other type is stored once and shared.
#[inline]
pub(crate) fn is_plain<T>() -> bool {
    (const { !needs_drop::<T>() && size_of::<T>() <= MAX_PLAIN && align_of::<T>() <= 16 })
        && (is_bits::<T>()
            || is_one_of!(T: (), bool, char, f32, f64, Duration, [u8; 20], [u8; 32])
            || is_one_of!(T: (u32, u32), (u64, u64), (u64, u32), (u32, u64), (u128, u8))
            || is_one_of!(T: IpAddr, SocketAddr, SocketAddrV4, IpNet, Ipv4Net, Ipv6Net))
}

/// Whether `T` is a known type that sorts as its bytes.
#[inline]
pub(crate) fn is_bytes<T>() -> bool {
    is_one_of!(T: String, Vec<u8>, Box<str>, Box<[u8]>, Arc<str>, Arc<[u8]>, &str, &[u8], Cow<'_, str>)
}

/// Whether `T` is a user's key that is cheap to clone and needs no drop, so that clones of it can
/// be kept where they are searched.
#[inline]
pub(crate) fn is_small<T>() -> bool {
    (const { !needs_drop::<T>() && size_of::<T>() <= MAX_PLAIN && align_of::<T>() <= 16 })
        && !(is_plain::<T>() || is_bytes::<T>())
}

/// Whether `T` is an integer of up to 64 bits.
#[inline]
pub(crate) fn is_integer<T>() -> bool {
    is_one_of!(T: u64, u32, usize, i64, i32, isize, u16, i16, u8, i8)
}

/// The value of a key for which [`is_integer`] holds. Neighbours stay neighbours.
#[inline]
pub(crate) fn integer_of<T>(key: &T) -> Option<u64> {
    macro_rules! try_each {
        ($($int:ty),+) => {$(
            if const { size_of::<T>() == size_of::<$int>() } && let Some(key) = cast::<T, $int>(key) {
                return Some(*key as u64);
            }
        )+};
    }
    try_each!(u64, u32, usize, i64, i32, isize, u16, i16, u8, i8);
    None
}

/// Whether a key of `K` and a query of `Q` are both known types, which hash and compare alike.
#[inline]
pub(crate) fn is_known_form<K, Q: ?Sized>() -> bool {
    (is_plain::<K>() || is_bytes::<K>()) && same::<K, Q>()
        || is_bytes::<K>() && (same::<Q, str>() || same::<Q, [u8]>())
}

/// `value` as a `B`, if that is what it is. `B` is one of the types listed in this file, or a
/// slice of integers.
#[inline]
pub(crate) fn cast<A: ?Sized, B: ?Sized>(value: &A) -> Option<&B> {
    // SAFETY: the types differ in lifetimes at most, so the references have one layout. The result
    // lives no longer than `value`, and callers draw nothing longer-lived out of it.
    same::<A, B>().then(|| unsafe { transmute_copy::<&A, &B>(&value) })
}

/// A borrowed form of `K` as a `K`, if it is one. `K` may be any type.
#[inline]
pub(crate) fn cast_borrowed<K: Borrow<Q>, Q: ?Sized>(query: &Q) -> Option<&K> {
    // SAFETY: the types differ in lifetimes at most. Coherence then leaves only the blanket
    // `Borrow<T> for T` to meet the bound, so they are the same type.
    same::<Q, K>().then(|| unsafe { transmute_copy::<&Q, &K>(&query) })
}

/// The bytes of a key for which [`is_bytes`] holds, or of one of its borrowed forms.
#[inline]
pub(crate) fn bytes_of<Q: ?Sized>(key: &Q) -> Option<&[u8]> {
    macro_rules! try_each {
        ($($listed:ty),+) => {$(
            if let Some(key) = cast::<Q, $listed>(key) {
                return Some(AsRef::<[u8]>::as_ref(&key[..]));
            }
        )+};
    }
    try_each!(
        str,
        String,
        [u8],
        Vec<u8>,
        Box<str>,
        Box<[u8]>,
        Arc<str>,
        Arc<[u8]>
    );
    try_each!(&str, &[u8], Cow<'_, str>);
    None
}

/// A key's bits, if they are all that there is to it.
#[inline]
pub(crate) fn to_bits<K>(key: &K) -> Option<u128> {
    is_bits::<K>().then(|| {
        let mut bits = 0u128;
        // SAFETY: `K` is no larger or more aligned than `bits`, and has no padding to leave a byte
        // of it undefined.
        unsafe { (&raw mut bits).cast::<K>().copy_from_nonoverlapping(key, 1) };
        bits
    })
}

/// The reverse of [`to_bits`].
#[inline]
pub(crate) fn from_bits<K>(bits: u128) -> Option<K> {
    // SAFETY: `K` is no larger than `bits`, and any bits make a valid `K`.
    is_bits::<K>().then(|| unsafe { transmute_copy::<u128, K>(&bits) })
}
