//! What `explain` has to say, before it is laid out as text or as a page.

use crate::clif::read::Subject;
use cranelift_codegen::ir::{Function, Inst};
use lospre::{Options, Sets};

/// In the order in which they are printed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    Moved,
    /// By another technique than code motion.
    Changed,
    Kept,
    /// A loop that the stage may not have reached.
    Skipped,
    /// Kept because it is merely cheaper to compute again. Real programs have thousands of these.
    Routine,
}

impl Kind {
    pub fn verb(self) -> &'static str {
        match self {
            Self::Moved => "moved",
            Self::Changed => "changed",
            Self::Kept | Self::Routine => "kept",
            Self::Skipped => "skipped",
        }
    }

    pub fn is_change(self) -> bool {
        matches!(self, Self::Moved | Self::Changed)
    }
}

pub struct Note {
    pub kind: Kind,
    /// The input's instruction, unless an optimiser made this one.
    pub origin: Option<Inst>,
    pub line: Option<usize>,
    /// What it is about, with CLIF between backticks.
    pub topic: String,
    /// Where it went, or why it stayed.
    pub detail: String,
    /// What was tried on a copy, and made it move.
    pub hint: Option<String>,
    /// In the stage's unit for a change. For a hint, the share of the function's cost.
    pub saving: f64,
    /// How many loops are around it.
    pub depth: usize,
    /// How many remarks said the same.
    pub count: usize,
    pub sets: Sets,
}

impl Note {
    /// What follows the verb.
    pub fn sentence(&self, unit: &str) -> String {
        let mut sentence = self.topic.clone();
        if self.count > 1 {
            sentence += &format!(" ({} times)", self.count);
        }
        sentence += if self.kind == Kind::Moved { " " } else { ": " };
        sentence += &self.detail;
        if self.kind.is_change() && self.saving >= 0.05 {
            sentence += &format!(", saving {:.1} {unit}", self.saving);
        }
        sentence
    }
}

/// All that is said of one function.
pub struct Explanation<'a> {
    pub subject: &'a Subject<'a>,
    pub name: String,
    /// With its profile, if it has one.
    pub options: Options,
    pub summary: String,
    /// Whether the summary says more than that nothing happened.
    pub is_eventful: bool,
    pub saving: f64,
    pub unit: &'static str,
    /// The largest first.
    pub notes: Vec<Note>,
}

/// A function as stock Cranelift lowers it, or as the stage leaves it.
pub struct Version {
    pub func: Function,
    pub machine_code: String,
}
