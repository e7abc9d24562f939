//! Many small tables, of every structure. Their keys slide as the large map's do, and now and then
//! one is dropped and made anew.

use std::sync::RwLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use hotroot::Maintenance;

use crate::support::{Kind, Spies, Table};

const TABLES: usize = 120;
const LEN: u64 = 500;
const TABLES_A_STEP: u64 = 12;
/// One table is replaced in so many steps. The others last, so that a slow leak in one adds up.
const STEPS_A_REPLACEMENT: u64 = 10;

pub struct Crowd {
    /// The last few, one of each kind, are those that get replaced.
    members: Vec<RwLock<Member>>,
    /// Relaxed: one thread steps, and others only print it.
    steps: AtomicU64,
}

struct Member {
    table: Table,
    oldest: u64,
}

impl Member {
    fn new(index: usize) -> Self {
        let kind = Kind::ALL[index % Kind::ALL.len()];
        Self {
            table: kind.table(Maintenance::Shared, &Spies::default(), LEN),
            oldest: 0,
        }
    }

    /// Skewed reads, with the newest keys hottest.
    fn read(&self, reads: u64) {
        for key in (1..=reads).map(|rank| self.oldest + LEN - 1 - (LEN - 1) / rank) {
            assert_eq!(self.table.get(key), Some(key));
        }
    }

    fn slide(&mut self) {
        let (oldest, newest) = (self.oldest, self.oldest + LEN);
        self.table.remove(oldest);
        self.table.insert(newest, newest);
        self.table.insert(newest - 1, newest - 1);
        self.oldest += 1;
        assert_eq!(
            (self.table.get(oldest), self.table.len() as u64),
            (None, LEN)
        );
    }
}

impl Crowd {
    pub fn new() -> Self {
        Self {
            members: (0..TABLES).map(Member::new).map(RwLock::new).collect(),
            steps: AtomicU64::new(0),
        }
    }

    pub fn steps(&self) -> u64 {
        self.steps.load(Relaxed)
    }

    pub fn visit(&self) {
        for member in &self.members {
            member.read().expect("no check has failed").read(4);
        }
    }

    pub fn step(&self) {
        let step = self.steps.fetch_add(1, Relaxed);
        let member = |index: usize| self.members[index].write().expect("no check has failed");
        for turn in step * TABLES_A_STEP..(step + 1) * TABLES_A_STEP {
            let mut member = member(turn as usize % TABLES);
            (0..10).for_each(|_| member.slide());
            member.read(LEN);
        }
        if step.is_multiple_of(STEPS_A_REPLACEMENT) {
            let index = TABLES - 1 - (step / STEPS_A_REPLACEMENT) as usize % Kind::ALL.len();
            *member(index) = Member::new(index);
        }
    }
}
