//! Compares hotroot with its peers.

fn main() {}
