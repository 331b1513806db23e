//! What the stage did to one function.

use crate::Remark;
use crate::solver::Exhausted;
use std::fmt;
use std::time::Duration;

/// What the stage did to one function.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Report {
    /// What moved.
    pub moves: Moves,
    /// The estimated saving: cycles for each call of the function, or bytes under the size objective.
    pub estimated_saving: f64,
    /// The greatest width of a tree-decomposition that was needed. With remarks, that of the function.
    pub width: Option<u32>,
    /// Expressions that reached a solver.
    pub solved: u32,
    /// The counted work, in the unit of [`Budget::steps`](crate::Budget::steps).
    pub steps: u64,
    /// Where the time went.
    pub times: PhaseTimes,
    /// Why the stage stopped, or never started.
    pub stop: Stop,
    /// What moved and what did not, if [`Options::with_remarks`](crate::Options::with_remarks) asked.
    pub remarks: Vec<Remark>,
}

impl Report {
    /// Whether the function differs from what stock Cranelift would lower.
    pub fn changed(&self) -> bool {
        self.moves != Moves::default()
    }
}

/// Counts of the changes made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Moves {
    /// Expressions that were placed anew. A chain of pure instructions counts once.
    pub expressions: u32,
    /// Instructions removed.
    pub removed: u32,
    /// Instructions inserted, without the copies made by rotating and peeling.
    pub inserted: u32,
    /// Of the expressions: loads.
    pub loads: u32,
    /// Of the expressions: those that may trap, such as checks and divisions.
    pub trapping: u32,
    /// Of the expressions: those followed through block parameters.
    pub translated: u32,
    /// Of the expressions: loads that take their value from a store.
    pub forwarded: u32,
    /// Of the expressions: divisions split into a check and a quotient.
    pub split_divisions: u32,
    /// Of the expressions: those moved down to colder paths.
    pub sunk: u32,
    /// Redundant block parameters removed.
    pub pruned_parameters: u32,
    /// Loops whose test was copied in front of them.
    pub rotated_loops: u32,
    /// Loops whose first iteration was copied in front of them.
    pub peeled_loops: u32,
    /// Edges that got a block of their own.
    pub split_edges: u32,
    /// Blocks that were joined to the one before them, after a copy.
    pub merged_blocks: u32,
    /// Stack slots that became values, for all of the function or until they escape.
    pub promoted_slots: u32,
    /// Mentions of a symbol that now name its first declaration.
    pub merged_symbols: u32,
    /// Stores that went, or moved to colder paths.
    pub sunk_stores: u32,
    /// Branches that some or all paths no longer make.
    pub threaded_branches: u32,
    /// Checks that went because they could not fail.
    pub implied_checks: u32,
    /// Products that are carried round their loop and stepped.
    pub reduced_products: u32,
    /// Constants and cheap invariants that left a loop.
    pub held_constants: u32,
    /// Remainders that are computed from a quotient.
    pub derived_remainders: u32,
    /// Extensions and additions that a load now does itself.
    pub folded_loads: u32,
    /// `readonly` loads that lost `can_move`, lest Cranelift lift them above a test of their address.
    pub held_loads: u32,
}

/// Wall-clock time by phase.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PhaseTimes {
    /// Cranelift's own optimiser, which is no part of the stage's cost.
    pub cranelift: Duration,
    /// Whatever has no clock of its own: reading the function, and every pass but the placing of expressions.
    pub analysis: Duration,
    /// The tree-decomposition.
    pub decomposition: Duration,
    /// The solvers.
    pub solving: Duration,
    /// Editing the function.
    pub rewriting: Duration,
    /// The checker, when it is on.
    pub checking: Duration,
}

impl PhaseTimes {
    /// What the stage added to Cranelift's own optimiser.
    pub fn stage(&self) -> Duration {
        self.analysis + self.decomposition + self.solving + self.rewriting + self.checking
    }
}

/// Why the stage stopped, or never started.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stop {
    /// Every promising expression was tried.
    #[default]
    Finished,
    /// The options switched the stage off.
    Off,
    /// The counted work limit was reached. Finished moves are kept.
    WorkLimit,
    /// The time budget ran out. Finished moves are kept.
    Deadline,
    /// The function grew as much as it may. Finished moves are kept.
    GrowthLimit,
    /// The function is past the stage's size limit, and is left as stock.
    TooLarge,
    /// The function has a shape that the stage does not handle. It is left as stock, unless that shape
    /// arose from finished moves, which are kept.
    Unsupported(&'static str),
    /// The checker objected for this reason, and the function is left as stock.
    Objection(String),
}

impl From<Exhausted> for Stop {
    fn from(limit: Exhausted) -> Self {
        match limit {
            Exhausted::Work => Self::WorkLimit,
            Exhausted::Time => Self::Deadline,
        }
    }
}

impl fmt::Display for Stop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Finished => f.write_str("finished"),
            Self::Off => f.write_str("switched off"),
            Self::WorkLimit => Exhausted::Work.fmt(f),
            Self::Deadline => Exhausted::Time.fmt(f),
            Self::GrowthLimit => f.write_str("the limit on code growth was reached"),
            Self::TooLarge => f.write_str("skipped: the function is past the size limit"),
            Self::Unsupported(shape) => write!(f, "skipped: {shape}"),
            Self::Objection(reason) => write!(f, "undone, because the checker objected: {reason}"),
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "moved {} expression{} (-{} +{} instructions), estimated saving {:.1}",
            self.moves.expressions,
            if self.moves.expressions == 1 { "" } else { "s" },
            self.moves.removed,
            self.moves.inserted,
            self.estimated_saving,
        )?;
        if let Some(width) = self.width {
            write!(f, ", width {width}")?;
        }
        write!(f, ", in {:.1?}; {}", self.times.stage(), self.stop)
    }
}
