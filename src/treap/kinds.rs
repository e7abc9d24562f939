//! Recognises the key and value types that have a faster path, with no trait for users to implement.
//!
//! Every test here is on types alone, so an optimised build folds it to a constant. `typeid`
//! ignores lifetimes, which is sound because the only listed types that have one are shared
//! references and `Cow`, and those are only read, for no longer than the borrow that they came
//! from.

use std::borrow::Cow;
use std::mem::{needs_drop, transmute_copy};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4};
use std::sync::Arc;
use std::time::Duration;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

/// The size of the largest plain type.
pub(crate) const MAX_PLAIN: usize = 32;

/// Whether `T` is one of the listed types. The size test spares unoptimised builds most of the list.
macro_rules! is_one_of {
    ($T:ty: $($listed:ty),+) => {
        $((const { size_of::<$T>() == size_of::<$listed>() } && same::<$T, $listed>()))||+
    };
}

#[inline]
pub(crate) fn same<A: ?Sized, B: ?Sized>() -> bool {
    typeid::of::<A>() == typeid::of::<B>()
}

/// Whether `T` has no padding, fits 16 bytes, and is valid whatever its bits.
#[inline]
fn is_bits<T>() -> bool {
    is_one_of!(T: u64, u32, usize, i64, i32, isize, u16, i16, u8, i8, u128, i128)
        || is_one_of!(T: Ipv4Addr, Ipv6Addr, [u8; 4], [u8; 6], [u8; 8], [u8; 16])
}

/// Whether `T` is small enough to be kept where it is searched, and needs no drop.
#[inline(always)]
pub(super) const fn fits_a_cell<T>() -> bool {
    !needs_drop::<T>() && size_of::<T>() <= MAX_PLAIN && align_of::<T>() <= 16
}

/// Whether `T` is a known `Copy` type without interior mutability, whose copies nobody can tell
/// apart. So they can be copied along with the node that has them.
#[inline]
pub(crate) fn is_plain<T>() -> bool {
    (const { fits_a_cell::<T>() })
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
    (const { fits_a_cell::<T>() }) && !(is_plain::<T>() || is_bytes::<T>())
}

/// Whether `T` is an integer of up to 64 bits.
#[inline]
pub(crate) fn is_integer<T>() -> bool {
    is_one_of!(T: u64, u32, usize, i64, i32, isize, u16, i16, u8, i8)
}

/// The value of a key for which [`is_integer`] holds. Neighbours stay neighbours.
#[inline]
pub(crate) fn integer_of<T: ?Sized>(key: &T) -> Option<u64> {
    macro_rules! try_each {
        ($($int:ty),+) => {$(
            // SAFETY: an integer has no lifetime.
            if let Some(key) = unsafe { cast::<T, $int>(key) } {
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

/// `value` as a `B`, if that is what it is.
///
/// # Safety
///
/// If `B` has a lifetime, nothing is drawn out of the result that outlives the borrow of `value`.
#[inline]
unsafe fn cast<A: ?Sized, B: ?Sized>(value: &A) -> Option<&B> {
    // SAFETY: the types differ in lifetimes at most, so the references have one layout.
    same::<A, B>().then(|| unsafe { transmute_copy::<&A, &B>(&value) })
}

/// The bits of an `f32` or an `f64`.
#[inline]
pub(super) fn float_bits<T>(value: &T) -> Option<u64> {
    // SAFETY: neither type has a lifetime.
    let (single, double) = unsafe { (cast::<T, f32>(value), cast::<T, f64>(value)) };
    single
        .map(|float| float.to_bits().into())
        .or(double.map(|float| float.to_bits()))
}

/// The bytes of a key for which [`is_bytes`] holds, or of one of its borrowed forms.
#[inline]
pub(crate) fn bytes_of<Q: ?Sized>(key: &Q) -> Option<&[u8]> {
    macro_rules! try_each {
        ($($listed:ty),+) => {$(
            // SAFETY: the bytes are lent for no longer than `key` is.
            if let Some(key) = unsafe { cast::<Q, $listed>(key) } {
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
