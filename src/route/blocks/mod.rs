//! The route table's front: the routes compiled into blocks, in which a lookup counts bits instead of
//! searching a tree.
//!
//! | file | job |
//! |---|---|
//! | `memory` | how blocks and branches are stored and freed, and all the `unsafe` code |
//! | `index` | finding and editing the runs of addresses in a block |
//! | `trie` | a trie of blocks, and lookups in it |
//! | `band` | building and patching a trie |
//! | `front` | the four tries of a version |
//! | `compiler`, `selection` | following writes, and choosing routes under a limit |
//!
//! A block points to the tree's values unless they are plain, so a route that was withdrawn from the
//! tree but left in a block would dangle. Test a change to any of these files with values that are not
//! plain, in batches and under a limit, as `tests/routes/churn.rs` does.

mod band;
mod compiler;
mod front;
mod index;
#[allow(unsafe_code)]
mod memory;
mod selection;
mod trie;

pub(super) use compiler::FrontEdit;
pub(super) use front::{Banded, RouteCoverage, RouteFront};
pub(super) use index::ones;
pub(super) use memory::{Arena, Matches, PublishedFront};
pub(super) use selection::Selection;
pub(super) use trie::BATCH;
