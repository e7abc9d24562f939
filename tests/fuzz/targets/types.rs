//! One type for each way in which a table stores keys, values and summaries.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::ops::Bound;
use std::sync::LazyLock;

use hotroot::Summary;

use super::faults::{Call, count_live, enter};
use super::input::{Bounds, KEYS};

/// A key or value that stands for a number, and sorts as it does.
pub trait Numbered: Borrow<Self::Query> + Ord + Hash + Clone + Send + Sync + 'static {
    type Query: Ord + Hash + ?Sized;
    fn new(number: u64) -> Self;
    fn number(&self) -> u64;

    fn query(&self) -> &Self::Query {
        self.borrow()
    }

    fn bounds((start, end): Bounds) -> (Bound<Self>, Bound<Self>) {
        (start.map(Self::new), end.map(Self::new))
    }
}

pub fn numbers<K: Numbered, V: Numbered>((key, value): (&K, &V)) -> (u64, u64) {
    (key.number(), value.number())
}

/// The predicate of a `retain`.
pub fn is_kept(item: &impl Numbered, divisor: u64) -> bool {
    let number = enter(Call::Closure).unwrap_or(item.number());
    !number.is_multiple_of(divisor)
}

/// A plain value.
impl Numbered for u32 {
    type Query = Self;
    fn new(number: u64) -> Self {
        number as Self
    }
    fn number(&self) -> u64 {
        u64::from(*self)
    }
}

/// A plain key. The low bits of its number are kept and the rest go to the top, so there are runs
/// of neighbours on both sides of the sign bit.
impl Numbered for u64 {
    type Query = Self;
    fn new(number: u64) -> Self {
        (number / 16) << (68 - KEYS.ilog2()) | (number % 16)
    }
    fn number(&self) -> u64 {
        (self >> (68 - KEYS.ilog2())) * 16 + self % 16
    }
}

/// A key that goes in steps, and whose least and greatest values are in reach.
impl Numbered for u8 {
    type Query = Self;
    fn new(number: u64) -> Self {
        number.try_into().unwrap()
    }
    fn number(&self) -> u64 {
        u64::from(*self)
    }
}

/// Many are prefixes of others, or tie with them on the eight bytes that a node keeps.
pub static STRINGS: LazyLock<Vec<String>> = LazyLock::new(|| {
    const PIECES: [&str; 4] = ["\0", "a", "aaaaaaaab", "\u{10ffff}/a/long/shared/path/"];
    let mut strings = vec![String::new()];
    for index in 1..KEYS as usize {
        strings.push(strings[(index - 1) / 4].clone() + PIECES[index % 4]);
    }
    strings.sort();
    strings
});

impl Numbered for String {
    type Query = str;
    fn new(number: u64) -> Self {
        STRINGS[number as usize].clone()
    }
    fn number(&self) -> u64 {
        STRINGS.binary_search(self).unwrap() as u64
    }
}

/// A user's type with no destructor, which is cloned to wherever it is searched.
pub struct Small(u64);

impl Numbered for Small {
    type Query = Self;
    fn new(number: u64) -> Self {
        Self(number)
    }
    fn number(&self) -> u64 {
        self.0
    }
}

/// A user's type that owns memory, so that the sanitizer sees a use after its drop. It is looked up
/// by a borrowed form.
pub struct Heap(Box<Small>);

impl Numbered for Heap {
    type Query = Small;
    fn new(number: u64) -> Self {
        count_live(1);
        Self(Box::new(Small(number)))
    }
    fn number(&self) -> u64 {
        self.0.0
    }
}

impl Borrow<Small> for Heap {
    fn borrow(&self) -> &Small {
        enter(Call::Borrow).map_or(&self.0, |_| &Small(3))
    }
}

impl Drop for Heap {
    fn drop(&mut self) {
        count_live(-1);
        enter(Call::Drop);
    }
}

macro_rules! faulty {
    ($($name:ident),+) => {$(
        impl Ord for $name {
            fn cmp(&self, other: &Self) -> Ordering {
                match enter(Call::Compare) {
                    Some(lie) => (lie % 3).cmp(&1),
                    None => self.number().cmp(&other.number()),
                }
            }
        }
        impl PartialOrd for $name {
            fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
                Some(self.cmp(other))
            }
        }
        impl PartialEq for $name {
            fn eq(&self, other: &Self) -> bool {
                self.cmp(other).is_eq()
            }
        }
        impl Eq for $name {}
        impl Hash for $name {
            fn hash<H: Hasher>(&self, state: &mut H) {
                // The lies are the hashes of real keys, and collide.
                state.write_u64(enter(Call::Hash).map_or(self.number(), |lie| lie % 4));
            }
        }
        impl Clone for $name {
            fn clone(&self) -> Self {
                Self::new(enter(Call::Clone).map_or(self.number(), |lie| lie % KEYS))
            }
        }
    )+};
}
faulty!(Small, Heap);

/// A summary that can be compared with that of the model's entries.
pub trait Digested<K, V>: Summary<K, V> {
    /// What [`digest`] gives for the entries, unless this keeps nothing.
    fn digest(&self) -> Option<u64> {
        None
    }
}

impl<K, V> Digested<K, V> for () {}

const BASE: u64 = 1_000_003;

/// Shows any entry that is missed, repeated or out of order.
pub fn digest(entries: impl IntoIterator<Item = (u64, u64)>) -> u64 {
    entries.into_iter().fold(0, |hash: u64, (key, value)| {
        hash.wrapping_mul(BASE).wrapping_add(value * KEYS + key + 1)
    })
}

/// A summary that owns memory.
#[derive(Clone)]
pub struct Digest {
    hash: Heap,
    /// [`BASE`] to the power of the number of entries.
    shift: u64,
}

impl Digest {
    fn new(hash: u64, shift: u64) -> Self {
        let hash = Heap::new(enter(Call::Summary).unwrap_or(hash));
        Self { hash, shift }
    }
}

impl<K: Numbered, V: Numbered> Summary<K, V> for Digest {
    fn empty() -> Self {
        Self::new(0, 1)
    }
    fn of(key: &K, value: &V) -> Self {
        Self::new(digest([numbers((key, value))]), BASE)
    }
    fn combine(&self, later: &Self) -> Self {
        let shifted = self.hash.number().wrapping_mul(later.shift);
        Self::new(
            shifted.wrapping_add(later.hash.number()),
            self.shift.wrapping_mul(later.shift),
        )
    }
}

impl<K: Numbered, V: Numbered> Digested<K, V> for Digest {
    fn digest(&self) -> Option<u64> {
        Some(self.hash.number())
    }
}

/// A summary of no size, which a map edits as if it had none, but which can still panic.
#[cfg(fuzzing)]
#[derive(Clone)]
pub struct Marker;

#[cfg(fuzzing)]
impl<K, V> Summary<K, V> for Marker {
    fn empty() -> Self {
        enter(Call::Summary);
        Self
    }
    fn of(_: &K, _: &V) -> Self {
        <Self as Summary<K, V>>::empty()
    }
    fn combine(&self, _: &Self) -> Self {
        <Self as Summary<K, V>>::empty()
    }
}

#[cfg(fuzzing)]
impl<K, V> Digested<K, V> for Marker {}
