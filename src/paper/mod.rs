//! The structures of "Learning-Augmented Binary Search Trees" (Lin, Luo and Woodruff), as thin
//! layers on the map's own treap. They use no threads, and learn nothing by themselves.

mod common;
mod four_wise;
mod learned;
mod shuffled;

pub use learned::LearnedTreap;
pub use shuffled::ShuffledTreap;
