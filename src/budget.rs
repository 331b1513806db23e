//! How much the stage may spend on one function.

use crate::solver::Meter;
use std::time::{Duration, Instant};

/// The default limit, in steps for each instruction.
const DEFAULT_STEPS_PER_INSTRUCTION: u32 = 40;

/// Smaller functions get the limit of this many instructions: one hot loop in a small function
/// is the stage's best case, and finishing it costs microseconds.
const SMALLEST_CHARGED_SIZE: u64 = 2000;

/// Instructions past this many count an eighth: outside the cache, each step takes longer.
const LARGEST_FULL_SIZE: u64 = 32_000;

/// How much the stage may spend on one function, analysis included.
///
/// When it runs out, finished moves are kept and the function is valid. The default is a counted
/// limit in proportion to the function's size, so the same input gives the same output. A time
/// limit gives that up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Budget {
    work: Work,
    time: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Work {
    Unlimited,
    PerInstruction(u32),
    Total(u64),
}

impl Default for Budget {
    fn default() -> Self {
        Self::steps_per_instruction(DEFAULT_STEPS_PER_INSTRUCTION)
    }
}

impl Budget {
    /// No limit.
    pub fn unlimited() -> Self {
        Self::counted(Work::Unlimited)
    }

    /// A wall-clock limit alone. The time of Cranelift's own optimiser does not count.
    pub fn time(limit: Duration) -> Self {
        Self::unlimited().with_time(limit)
    }

    /// A counted limit in proportion to the function's size. The default is 40. A function counts as
    /// at least 2,000 instructions, and those past 32,000 count an eighth.
    pub fn steps_per_instruction(steps: u32) -> Self {
        Self::counted(Work::PerInstruction(steps))
    }

    /// A counted limit for the whole function, in the unit of [`Report::steps`](crate::Report::steps).
    pub fn steps(steps: u64) -> Self {
        Self::counted(Work::Total(steps))
    }

    /// Adds a wall-clock limit. The stage stops at whichever limit comes first.
    #[must_use]
    pub fn with_time(mut self, limit: Duration) -> Self {
        self.time = Some(limit);
        self
    }

    fn counted(work: Work) -> Self {
        Self { work, time: None }
    }

    pub(crate) fn meter(&self, instructions: usize, start: Instant) -> Meter {
        let full = (instructions as u64).clamp(SMALLEST_CHARGED_SIZE, LARGEST_FULL_SIZE);
        let size = full + (instructions as u64).saturating_sub(LARGEST_FULL_SIZE) / 8;
        let steps = match self.work {
            Work::Unlimited => None,
            Work::PerInstruction(steps) => Some(size.saturating_mul(steps.into())),
            Work::Total(steps) => Some(steps),
        };
        Meter::new(steps, self.time.and_then(|limit| start.checked_add(limit)))
    }
}
