//! The two treaps of "Learning-Augmented Binary Search Trees" (Lin, Luo and Woodruff), on a plain
//! binary treap. They use no threads, and learn nothing by themselves.

mod common;
mod four_wise;
mod iter;
mod learned;
mod shuffled;
mod tree;

pub use iter::{TreapIter, TreapKeys, TreapValues};
pub use learned::LearnedTreap;
pub use shuffled::ShuffledTreap;
