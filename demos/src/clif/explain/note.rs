//! What `explain` has to say, before it is laid out as text or as a page.

use crate::clif::estimate::Prospect;
use crate::clif::read::Subject;
use cranelift_codegen::ir::{Function, Inst};
use cranelift_codegen::loop_analysis::Loop;
use lospre::{Options, Sets};

/// In the order in which they are printed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    Moved,
    /// By another technique than code motion.
    Changed,
    /// Moved without a remark: in a chain, or by Cranelift's optimiser after the stage's changes.
    Followed,
    Kept,
    /// Moved by Cranelift's own optimiser, with the stage or without.
    AsStock,
    /// A loop that the stage may not have reached.
    Skipped,
    /// Kept because it is cold, or cheaper to compute again. Real programs have thousands of these.
    Routine,
}

impl Kind {
    pub fn verb(self) -> &'static str {
        match self {
            Self::Moved | Self::Followed | Self::AsStock => "moved",
            Self::Changed => "changed",
            Self::Kept | Self::Routine => "kept",
            Self::Skipped => "skipped",
        }
    }

    pub fn is_change(self) -> bool {
        matches!(self, Self::Moved | Self::Changed | Self::Followed)
    }

    /// How a sentence on a change ends, if that saves anything.
    pub fn worth(self, saving: f64, unit: &str) -> String {
        match self.is_change() && saving >= 0.05 {
            true => format!(", saving {saving:.1} {unit}"),
            false => String::new(),
        }
    }
}

pub struct Note {
    pub kind: Kind,
    /// The input's instruction, unless an optimiser made this one.
    pub origin: Option<Inst>,
    /// The input's loop, if that was skipped.
    pub skipped: Option<Loop>,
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
        sentence += if self.kind.verb() == Kind::Moved.verb() {
            " "
        } else {
            ": "
        };
        sentence + &self.detail + &self.kind.worth(self.saving, unit)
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
    pub prospect: Prospect,
    /// What the summary's figure comes to in one call. It ranks the functions of one prospect.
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
