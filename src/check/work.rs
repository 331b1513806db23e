//! The checker's own limit on work.

use cranelift_codegen::ir::Function;
use std::cell::Cell;

/// An untouched instruction takes about 20 steps.
const STEPS_PER_INSTRUCTION: u64 = 400;

/// A small function can need a long proof: one loop may shed hundreds of checks.
const BASE_STEPS: u64 = 10_000_000;

/// The steps that remain. A proof that cannot pay for a step fails.
pub(crate) struct Work(Cell<u64>);

impl Work {
    pub(crate) fn new(steps: u64) -> Self {
        Self(Cell::new(steps))
    }

    pub(super) fn for_function(func: &Function) -> Self {
        Self::new(BASE_STEPS + STEPS_PER_INSTRUCTION * func.dfg.num_insts() as u64)
    }

    /// As many steps again as remain.
    pub(super) fn another(&self) -> Self {
        Self::new(self.0.get())
    }

    /// Returns `None` once the limit is reached.
    #[must_use]
    pub(super) fn spend(&self, steps: usize) -> Option<()> {
        self.0.set(self.0.get().saturating_sub(steps as u64));
        (!self.is_exhausted()).then_some(())
    }

    pub(super) fn is_exhausted(&self) -> bool {
        self.0.get() == 0
    }
}
