//! The persistent treap: a search tree by key, and a heap by tier.
//!
//! Neighbouring keys of one tier share a node of up to [`WIDTH`] keys, and a child's tier is below its
//! parent's. A key starts in tier 0. It rises if the learner finds it hot, or if its node overflows, as
//! in a B-tree. So a tree that has learned nothing is a B-tree, and no path is longer than [`TIERS`].
//!
//! A write copies the nodes that earlier versions have, and changes its own in place. It tells its
//! [`Ledger`](crate::reclaim::Ledger) what it replaces. Nothing here knows about threads.
//!
//! | file | job |
//! |---|---|
//! | `kinds`, `schema`, `heads` | how an entry and a node lie in memory |
//! | `node` | reading one node |
//! | `probes`, `search`, `cursor`, `iter`, `queries`, `fold`, `diff`, `prefetch` | reading a tree, in safe code on top of that |
//! | `editor` | making, copying and changing nodes |
//! | `shape`, `edit`, `bulk` | writing, in safe code on top of that |

mod bulk;
mod cursor;
mod diff;
mod edit;
#[allow(unsafe_code)]
mod editor;
mod fold;
mod heads;
mod iter;
#[allow(unsafe_code)]
pub(crate) mod kinds;
#[allow(unsafe_code)]
mod node;
mod prefetch;
mod probes;
mod queries;
mod schema;
mod search;
mod shape;
mod summary;

pub(crate) use bulk::sort_and_dedup;
pub(crate) use cursor::{Cursor, Neighbour};
pub use diff::Change;
pub(crate) use diff::WriteClock;
pub(crate) use editor::{Editor, Row};
pub use iter::{Iter, Keys, Values};
pub(crate) use node::{Entry, Node, Pair, Stored, Tree};
pub use queries::ByteKey;
pub(crate) use schema::is_inline;
pub(crate) use search::{Found, Path};
pub use summary::{Sum, Summary};

/// The most keys in a node, so that a search of one takes four steps. It is less under a fuzzer, so
/// that a short input reaches splits and joins.
const WIDTH: usize = crate::sync::tiny_or(3, 15);

/// The number of tiers, which bounds the depth.
const TIERS: usize = 26;
