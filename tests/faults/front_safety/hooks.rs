//! Keys, values and summaries that panic at a chosen call.

use std::borrow::Borrow;
use std::cell::Cell;
use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use hotroot::Summary;

use crate::allocator::POISON;

/// A piece of user code that the map may call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    Ord,
    Eq,
    Hash,
    Borrow,
    Clone,
    Drop,
    Empty,
    Of,
    Combine,
    CloneSummary,
    DropSummary,
}

impl Hook {
    pub fn is_destructor(self) -> bool {
        matches!(self, Self::Drop | Self::DropSummary)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Payload {
    Harmless,
    /// Its destructor panics too, with another such payload.
    PanicsOnDrop,
}

struct PanicsOnDrop;

impl Drop for PanicsOnDrop {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            resume_unwind(Box::new(Self));
        }
    }
}

/// One panic, after `skip` calls of `only`, or of any hook.
#[derive(Clone, Copy, Debug)]
pub struct Fault {
    pub only: Option<Hook>,
    pub skip: usize,
    pub payload: Payload,
}

thread_local! {
    static ARMED: Cell<Option<Fault>> = const { Cell::new(None) };
    static FIRED: Cell<Option<Hook>> = const { Cell::new(None) };
    static LIVE: Cell<isize> = const { Cell::new(0) };
}

impl Fault {
    /// Runs `work` with the fault armed, and returns the hook that panicked, if one did.
    pub fn during(self, work: impl FnOnce()) -> Option<Hook> {
        ARMED.set(Some(self));
        work();
        ARMED.set(None);
        FIRED.take()
    }
}

/// Whether `work` ends in the armed panic. Any other panic goes on.
pub fn panics(work: impl FnOnce()) -> bool {
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(()) => false,
        Err(payload) if payload.is::<()>() || payload.is::<PanicsOnDrop>() => {
            std::mem::forget(payload);
            true
        }
        Err(payload) => resume_unwind(payload),
    }
}

/// How many [`Heap`] things this thread has made, less those that it has dropped.
pub fn live() -> isize {
    LIVE.get()
}

#[inline(never)]
fn enter(hook: Hook) {
    let counts = |fault: &Fault| fault.only.is_none_or(|only| only == hook);
    let Some(fault) = ARMED.get().filter(counts) else {
        return;
    };
    ARMED.set(
        fault
            .skip
            .checked_sub(1)
            .map(|skip| Fault { skip, ..fault }),
    );
    if fault.skip == 0 {
        FIRED.set(Some(hook));
        resume_unwind(match fault.payload {
            Payload::Harmless => Box::new(()),
            Payload::PanicsOnDrop => Box::new(PanicsOnDrop),
        });
    }
}

/// A key or value that stands for a number, and sorts as it does.
pub trait Numbered: Borrow<Self::Query> + Ord + Hash + Clone + Send + Sync + 'static {
    type Query: Ord + Hash + ?Sized;
    fn new(id: u64) -> Self;
    fn id(&self) -> u64;
    /// The borrowed form, reached without a hook.
    fn query(&self) -> &Self::Query;
}

impl Numbered for u64 {
    type Query = u64;
    fn new(id: u64) -> Self {
        id
    }
    fn id(&self) -> u64 {
        *self
    }
    fn query(&self) -> &u64 {
        self
    }
}

impl Numbered for String {
    type Query = str;
    fn new(id: u64) -> Self {
        format!("{id:020}")
    }
    fn id(&self) -> u64 {
        self.parse().unwrap()
    }
    fn query(&self) -> &str {
        self
    }
}

/// A user's type that could lie in a node or a slot, since it has no destructor.
pub struct Small(u64);

impl Numbered for Small {
    type Query = u64;
    fn new(id: u64) -> Self {
        Self(id)
    }
    fn id(&self) -> u64 {
        *self.query()
    }
    fn query(&self) -> &u64 {
        assert_ne!(self.0, POISON, "freed memory was read");
        &self.0
    }
}

/// A user's type that owns memory. The second copy of its number shows damage without following a
/// wild pointer.
pub struct Heap(Box<u64>, u64);

impl Numbered for Heap {
    type Query = u64;
    fn new(id: u64) -> Self {
        LIVE.set(LIVE.get() + 1);
        Self(Box::new(id), id)
    }
    fn id(&self) -> u64 {
        *self.query()
    }
    fn query(&self) -> &u64 {
        assert!(
            self.1 != POISON && *self.0 == self.1,
            "freed memory was read"
        );
        &self.0
    }
}

impl Drop for Heap {
    fn drop(&mut self) {
        LIVE.set(LIVE.get() - 1);
        enter(Hook::Drop);
    }
}

macro_rules! hooked {
    ($($name:ident),+) => {$(
        impl Ord for $name {
            fn cmp(&self, other: &Self) -> Ordering {
                enter(Hook::Ord);
                self.id().cmp(&other.id())
            }
        }
        impl PartialOrd for $name {
            fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
                Some(self.cmp(other))
            }
        }
        impl PartialEq for $name {
            fn eq(&self, other: &Self) -> bool {
                enter(Hook::Eq);
                self.id() == other.id()
            }
        }
        impl Eq for $name {}
        impl Hash for $name {
            fn hash<H: Hasher>(&self, state: &mut H) {
                enter(Hook::Hash);
                self.id().hash(state);
            }
        }
        impl Borrow<u64> for $name {
            fn borrow(&self) -> &u64 {
                enter(Hook::Borrow);
                self.query()
            }
        }
        impl Clone for $name {
            fn clone(&self) -> Self {
                enter(Hook::Clone);
                Self::new(self.id())
            }
        }
    )+};
}
hooked!(Small, Heap);

/// A summary that counts entries in `N` words: zero-sized, or sized.
pub struct Count<const N: usize>(pub [usize; N]);

impl<K, V, const N: usize> Summary<K, V> for Count<N> {
    fn empty() -> Self {
        enter(Hook::Empty);
        Self([0; N])
    }
    fn of(_: &K, _: &V) -> Self {
        enter(Hook::Of);
        Self([1; N])
    }
    fn combine(&self, later: &Self) -> Self {
        enter(Hook::Combine);
        Self(std::array::from_fn(|word| self.0[word] + later.0[word]))
    }
}

impl<const N: usize> Clone for Count<N> {
    fn clone(&self) -> Self {
        enter(Hook::CloneSummary);
        Self(self.0)
    }
}

impl<const N: usize> Drop for Count<N> {
    fn drop(&mut self) {
        enter(Hook::DropSummary);
    }
}
