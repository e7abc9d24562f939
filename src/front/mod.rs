//! The front: a hash table of a map's entries, which answers a `get` without a search of the treap.
//!
//! It is a [directory](directory) of [segments](segment). A directory never changes once it is
//! published, and belongs to its version. Segments are shared between versions, and written in place.
//!
//! # The protocol
//!
//! Each bucket has a *stamp*: the last version that wrote to it. It shares a cache line with the bucket's
//! hottest slots. The directory has the latest of all the stamps, so that most lookups of absent keys read
//! no slots.
//!
//! 1. A commit first does all that may run user code, and replaces the segments that lack room.
//! 2. For each change it then sets the stamp, and changes the tag or the pointer with a Release store.
//! 3. It publishes its version.
//!
//! A reader loads tags and pointers with Acquire, and the stamp after them. If the stamp is newer than
//! the reader's version, it asks the tree. Otherwise no later commit has touched what it loaded, so that
//! is what its own version has. So a batch is atomic, a pointer that passes the check leads to an entry
//! that the reader's version keeps alive, and a snapshot uses the front wherever nothing has been written
//! since.
//!
//! A [slot](slot) is filled once, before its tag is set, and never used for another key. So a value that
//! a view has borrowed from it never changes.

mod change;
#[allow(unsafe_code)]
mod directory;
#[allow(unsafe_code)]
pub(crate) mod segment;
#[allow(unsafe_code)]
mod slot;
#[allow(unsafe_code)]
mod write;

pub(crate) use change::{Action, FrontChange};
pub(crate) use directory::{Answer, Coverage, Front};
pub(crate) use slot::{hash_of, placement, placement_of_subject};
pub(crate) use write::FrontWriter;
