//! The versions that upkeep publishes: the same entries, in a new shape or with a new front.
//!
//! This is the only part of upkeep that is compiled again for each type of table.

use std::sync::atomic::Ordering::Relaxed;

use super::lock::IfBusy;
use super::reclaim::{Footprint, RetireQueue};
use super::retention::Part;
use super::table::AnyVersion;
use super::upkeep::{Amended, Amendment, AnyTable, Upkeep};
use super::{Core, Facade, Table, Version};
use crate::front::{Compiler, Front};

/// About how many bytes of old nodes one move leaves behind. The moves of a batch share their upper
/// nodes, so each adds only a node or two near the leaves.
const BYTES_PER_MOVE: usize = 1024;

impl<F: Facade<Table: Table> + Send + Sync + 'static> Core<F> {
    pub(super) fn as_any_table(&self) -> &(dyn AnyTable + 'static) {
        self
    }
}

impl<F: Facade<Table: Table> + Send + Sync + 'static> AnyTable for Core<F> {
    fn upkeep(&self) -> &Upkeep {
        &self.upkeep
    }

    fn retired(&self) -> &RetireQueue {
        self.current.retired()
    }

    fn is_writing_here(&self) -> bool {
        self.writer.is_held_here()
    }

    fn any_version(&self) -> Box<dyn AnyVersion> {
        Box::new(self.current.pin_by_call().version().clone())
    }

    fn inspect(&self, look: &mut dyn FnMut(&dyn AnyVersion)) {
        look(self.current.pin_by_call().version());
    }

    fn amend(&self, if_busy: IfBusy, amendment: Amendment<'_>) -> Amended {
        // Declared before the lock, so as to be dropped after it: each may be the last owner of
        // some values, whose destructors may write to the table.
        let (current, mut next, _outdated);
        let Some(mut writer) = self.writer.lock_or(if_busy) else {
            return Amended::Busy;
        };
        // A clone, as a pin held across slow user code would keep every table from freeing.
        current = self.current.pin_by_call().version().clone();
        let Version {
            table,
            front,
            hasher,
            ..
        } = &current;
        let part = match amendment {
            Amendment::Move(_) => Some(Part::Tree),
            Amendment::Recompile(_) | Amendment::CompileGaps(_) => Some(Part::Front),
            Amendment::CatchUp(_) | Amendment::SetCapacity(_) => None,
        };
        let sizes = || [table.memory_bytes(), front.memory_bytes()];
        if part.is_some_and(|part| !writer.retention.allows(part, &sizes)) {
            return Amended::Paused;
        }

        next = current.clone();
        let (amended, bytes) = if let Amendment::Move(moves) = amendment {
            // The entries stay, so the front still agrees with them.
            let made = moves
                .iter()
                .filter(|change| next.table.apply_move(&current, change))
                .count();
            (Amended::Moved(made), Some(made * BYTES_PER_MOVE))
        } else {
            if let Amendment::SetCapacity(capacity) = amendment {
                writer.capacity = capacity;
                _outdated = writer.compiler.take();
            }
            // Set until the compiler is put back, so that after a panic upkeep starts a new one.
            self.upkeep.is_front_behind.store(true, Relaxed);
            let mut compiler = (writer.compiler.take())
                .unwrap_or_else(|| Compiler::start(table.source(), hasher, writer.capacity, front));
            let result = match amendment {
                Amendment::Recompile(request) => {
                    let result = compiler.recompile(table.source(), request);
                    (
                        Amended::Recompiled(result),
                        result.is_changed.then_some(result.replaced_bytes),
                    )
                }
                Amendment::CompileGaps(request) => {
                    let (gaps, result) = compiler.compile_gaps(table.source(), request);
                    (
                        Amended::GapsCompiled(gaps),
                        result.is_changed.then_some(result.replaced_bytes),
                    )
                }
                Amendment::CatchUp(entries) => {
                    compiler.catch_up(table.source(), entries);
                    (Amended::Done, Some(0))
                }
                Amendment::Move(_) | Amendment::SetCapacity(_) => (Amended::Done, Some(0)),
            };
            if result.1.is_some() {
                next.front = compiler.publish();
            }
            self.upkeep
                .is_front_behind
                .store(compiler.is_behind(), Relaxed);
            writer.compiler = Some(compiler);
            result
        };
        if let Some(bytes) = bytes {
            part.inspect(|part| writer.retention.note(*part, bytes));
            self.publish(&mut writer, next, Footprint { entries: 1, bytes });
        }
        amended
    }
}
