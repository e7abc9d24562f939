//! The treaps of the paper.
