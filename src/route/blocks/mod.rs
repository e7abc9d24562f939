//! The route table's front: every route compiled into blocks, which a lookup reads with no search.
//!
//! | file | job |
//! |---|---|
//! | `block` | a block's bytes |
//! | `runs` | finding and editing the runs of addresses in a block |
//! | `node` | a trie's nodes, and their freeing |
//! | `trie` | the blocks of one band of lengths |
//! | `front` | the four tries of a version |
//! | `compiler`, `selection` | following writes, and choosing routes under a limit |
//!
//! The `unsafe` in `block` and `node` relies on the rest: a cell that outlived its route would point to
//! a freed value. So test a change to any of them with values that are not plain, in batches, and
//! under a limit, as `tests/routes/churn.rs` does.

#[allow(unsafe_code)]
mod block;
mod compiler;
#[allow(unsafe_code)]
mod front;
#[allow(unsafe_code)]
mod node;
mod runs;
mod selection;
mod trie;

pub(super) use compiler::FrontEdit;
pub(crate) use compiler::RouteCompiler;
pub(crate) use front::RouteFront;
pub(super) use front::{Banded, Matches, RouteCoverage};
pub(super) use runs::ones;
pub(super) use trie::BATCH;
