//! Who is measured, and what the harness asks of them.

use hotroot::Stats;

use crate::workload::Block;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Contender {
    /// What `--only` calls it.
    pub id: &'static str,
    /// What the tables call it.
    pub name: &'static str,
    /// Whether it runs only under `--all`, or when `--only` names it.
    pub on_request: bool,
}

impl Contender {
    pub const fn new(id: &'static str, name: &'static str) -> Self {
        Self {
            id,
            name,
            on_request: false,
        }
    }

    pub const fn on_request(self) -> Self {
        Self {
            on_request: true,
            ..self
        }
    }
}

/// The map, the route table or the cache, with default settings and the worker running.
pub const HOTROOT: Contender = Contender::new("hotroot", "hotroot");

/// A built structure. Calls are dynamic a block at a time, and static within a block.
pub trait Subject<K>: Sync {
    /// Performs the block's operations and returns the checksum of the answers.
    fn serve(&self, block: &Block<K>) -> u64;

    /// Whether past reads change it, beyond what the processor caches.
    fn learns(&self) -> bool {
        false
    }

    /// Finishes any upkeep that it has put off.
    fn settle(&self) {}

    fn stats(&self) -> Option<Stats> {
        None
    }
}

pub struct Entrant<S: ?Sized> {
    pub contender: Contender,
    pub subject: Box<S>,
}

impl<S: ?Sized> Entrant<S> {
    /// Serves a block, and panics if an answer is wrong.
    pub fn serve_checked<K>(&self, block: &Block<K>)
    where
        S: Subject<K>,
    {
        self.check(self.subject.serve(block), block.checksum);
    }

    pub fn check(&self, checksum: u64, expected: u64) {
        let name = self.contender.name;
        assert_eq!(checksum, expected, "{name} gave a wrong answer");
    }
}
