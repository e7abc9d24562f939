//! The `hotroot` command.

fn main() {}
