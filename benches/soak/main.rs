//! Reports memory over a long run.

fn main() {}
