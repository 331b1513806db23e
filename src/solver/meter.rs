//! Counts work, and watches the clock.

use std::fmt;
use std::time::{Duration, Instant};

/// Steps between two readings of the clock: a few microseconds of work.
const STEPS_PER_READING: u64 = 512;

/// Items that a tight loop handles between two charges.
pub(super) const BATCH: usize = 512;

/// The limit that a [`Meter`] reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Exhausted {
    /// The counted work.
    Work,
    /// The deadline.
    Time,
}

impl fmt::Display for Exhausted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Work => "the work limit was reached",
            Self::Time => "the time budget ran out",
        })
    }
}

impl std::error::Error for Exhausted {}

/// Bounds a computation by counted steps, by a deadline, or by both.
///
/// A step is about as much work as reading one instruction or one edge.
#[derive(Clone, Debug)]
pub struct Meter {
    spent: u64,
    /// The count up to which neither limit needs a look.
    next_look: u64,
    limit: u64,
    deadline: Option<Instant>,
}

impl Meter {
    /// A meter that stops after `steps` or at `deadline`, whichever comes first.
    pub fn new(steps: Option<u64>, deadline: Option<Instant>) -> Self {
        Self {
            spent: 0,
            next_look: 0,
            limit: steps.unwrap_or(u64::MAX),
            deadline,
        }
    }

    /// A meter that only counts.
    pub fn unlimited() -> Self {
        Self::new(None, None)
    }

    /// The steps counted so far.
    pub fn spent(&self) -> u64 {
        self.spent
    }

    /// Moves the deadline on by time that was spent on something else.
    pub(crate) fn postpone(&mut self, by: Duration) {
        self.deadline = self.deadline.and_then(|deadline| deadline.checked_add(by));
    }

    /// Counts `steps`. Once this has failed, it keeps failing.
    #[inline]
    pub fn spend(&mut self, steps: usize) -> Result<(), Exhausted> {
        self.spent = self.spent.saturating_add(steps as u64);
        if self.spent <= self.next_look {
            Ok(())
        } else {
            self.look()
        }
    }

    #[cold]
    fn look(&mut self) -> Result<(), Exhausted> {
        if self.spent > self.limit {
            return Err(Exhausted::Work);
        }
        self.next_look = match self.deadline {
            Some(deadline) if Instant::now() >= deadline => return Err(Exhausted::Time),
            Some(_) => self.spent.saturating_add(STEPS_PER_READING).min(self.limit),
            None => self.limit,
        };
        Ok(())
    }
}
