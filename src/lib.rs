//! A concurrent ordered map that learns which keys are hot.
#![allow(dead_code, unused_imports, unused_macros)]

mod hash;
pub mod oracle;
mod sync;
mod treap;
pub use treap::{ByteKey, Iter, Keys, Sum, Summary, Values};
