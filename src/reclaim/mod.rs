//! Frees what writes have replaced, once no reader can see it. It knows no tree.
//!
//! Every publication of a table is a numbered *version*. Each allocation is stamped with the version
//! that made it, and a writer knows the version in which it dies. So it is part of exactly the
//! versions from its birth up to its death, and no allocation needs a reference count.
//!
//! 1. A write lists what it replaces in its [`Ledger`]. Publishing hands that list to the table's
//!    [`Reclaimer`].
//! 2. A read that lasts one call [pins](pin) the epoch. The list waits for a grace period, after
//!    which no such read can see it.
//! 3. A snapshot or a view *holds* a version. It takes hold while pinned, so after the grace period
//!    the holders of a replaced version are known, and there will be no new ones.
//! 4. Each item is then judged against the newest held version from before its death. If the item
//!    was born after that version, it is freed. Otherwise it waits until that version is released,
//!    and is judged again.
//!
//! The destructors of stored keys and values run outside every lock, and never in a read.

#[allow(unsafe_code)]
mod backlog;
#[allow(unsafe_code)]
mod garbage;
mod grace;
#[allow(unsafe_code)]
mod ledger;
pub(crate) mod once;
pub(crate) mod participant;
pub(crate) mod per_thread;
mod pool;
#[allow(unsafe_code)]
mod published;
mod reclaimer;

pub(crate) use garbage::{
    Author, Garbage, Kind, Unseen, allocate, block_layout, deallocate, layout_of,
};
pub(crate) use ledger::{Ledger, Step};
pub(crate) use published::{Hold, Pin, Pinned, Published, Swapped, Viewed, pin};
pub(crate) use reclaimer::{Reclaimer, Swept};
