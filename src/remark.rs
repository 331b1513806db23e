//! Explanations of single decisions.

use crate::Technique;
use cranelift_codegen::ir::{Block, Function, Inst, SourceLoc};
use std::fmt;

/// What became of one expression, and why.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Remark {
    /// The expression's last instruction, as CLIF.
    pub instruction: String,
    /// The block in which it stood.
    pub block: Block,
    /// Its source location. The e-graph's copies have none, and borrow the next one in their block.
    pub srcloc: SourceLoc,
    /// Whether it moved.
    pub outcome: Outcome,
    /// The paper's sets for it.
    pub sets: Sets,
}

/// Whether an expression moved.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Outcome {
    /// It moved, to [`Sets::insertions`].
    #[non_exhaustive]
    Moved {
        /// In the unit of [`Report::estimated_saving`](crate::Report::estimated_saving).
        saving: f64,
    },
    /// It stayed.
    Stayed(Obstacle),
    /// A pass other than code motion changed it, or its slot or its loop. It has no [`Sets`].
    #[non_exhaustive]
    Applied {
        /// That pass.
        technique: Technique,
        /// In the unit of [`Report::estimated_saving`](crate::Report::estimated_saving).
        saving: f64,
    },
}

/// What kept an expression in place.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Obstacle {
    /// The kind of obstacle.
    pub cause: Cause,
    /// The instruction in the way, as CLIF, if there is one.
    pub instruction: Option<String>,
    /// That instruction's source location.
    pub srcloc: SourceLoc,
}

impl Obstacle {
    pub(crate) fn new(func: &Function, cause: Cause, inst: Option<Inst>) -> Self {
        Self {
            cause,
            instruction: inst.map(|inst| func.dfg.display_inst(inst).to_string()),
            srcloc: inst.map_or_else(SourceLoc::default, |inst| location(func, inst)),
        }
    }
}

/// The e-graph's copies have no location, and borrow the next one in their block.
pub(crate) fn location(func: &Function, inst: Inst) -> SourceLoc {
    let following = std::iter::successors(Some(inst), |&inst| func.layout.next_inst(inst));
    let mut locations = following.map(|inst| func.srcloc(inst));
    locations.find(|loc| !loc.is_default()).unwrap_or_default()
}

/// A kind of obstacle. It displays as a phrase.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// A store without an alias region may write the loaded memory.
    StoreWithoutRegion,
    /// The load has no alias region, so any store may write its memory.
    LoadWithoutRegion,
    /// A store to the same alias region may write the loaded memory.
    AliasingStore,
    /// A call, fence, atomic or volatile access may write the loaded memory.
    Call,
    /// The load lacks `can_move`, and is not certain to run.
    GuardedLoad,
    /// The instruction may trap, and is not certain to be the next effect.
    MayTrap,
    /// Speculation is off, and the instruction is not certain to run.
    SpeculationOff,
    /// Holding the value costs more than computing it again.
    NotWorthARegister,
    /// The loop may be waiting for another thread to write or protect the loaded memory.
    Poll,
    /// The stack slot stays in memory, because its address escapes.
    Escapes,
    /// The loop that this instruction heads has too little that is invariant to be looked at.
    Skipped,
}

impl Cause {
    /// What a front end could change to unlock the move, where that is truthful.
    pub fn hint(self) -> Option<&'static str> {
        match self {
            Self::StoreWithoutRegion => {
                Some("give the store an alias region, and the load another")
            }
            Self::LoadWithoutRegion => Some("give the load an alias region"),
            Self::AliasingStore => Some("use different alias regions, if the two never overlap"),
            Self::Call => Some(
                "mark the load `readonly notrap can_move` if its memory never changes, \
                 or the call's block `cold` if it seldom runs",
            ),
            Self::GuardedLoad => Some(
                "add `can_move`, if the address is valid wherever it is known and no loop waits on it",
            ),
            Self::MayTrap => Some(
                "for a load, add `notrap can_move` if its address is always valid and no loop waits on it",
            ),
            Self::SpeculationOff => Some("turn on speculation and Cranelift's `enable_licm`"),
            Self::NotWorthARegister | Self::Skipped => None,
            Self::Escapes => Some("give whatever takes the address a copy in a slot of its own"),
            Self::Poll => Some(
                "use `Options::with_unshared_memory` or `with_unshared_region` \
                 (`--unshared-memory`), if no other thread touches it",
            ),
        }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::StoreWithoutRegion => "a store has no alias region",
            Self::LoadWithoutRegion => "the load has no alias region, so any store may change it",
            Self::AliasingStore => "a store writes the same alias region",
            Self::Call => "a call, fence or atomic may change the memory",
            Self::GuardedLoad => "the load lacks `can_move` and is not certain to run",
            Self::MayTrap => "it may trap and is not certain to be the next effect",
            Self::SpeculationOff => "speculation is off and it is not certain to run",
            Self::NotWorthARegister => "holding the value costs more than computing it again",
            Self::Escapes => "the address of the stack slot escapes",
            Self::Skipped => "too little of the loop is invariant to be worth a look",
            Self::Poll => "the loop may be waiting for another thread to change the memory",
        })
    }
}

/// The paper's sets for one expression, by block.
///
/// A block may be one that the stage added for an earlier expression.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sets {
    /// Blocks that need the value.
    pub uses: Vec<Block>,
    /// Blocks that define an operand or may write the loaded memory.
    pub invalidations: Vec<Block>,
    /// Blocks into or out of which the value is carried.
    pub life: Vec<Block>,
    /// Where the expression is newly computed.
    pub insertions: Vec<Place>,
}

/// Where an expression is computed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Place {
    /// Inside a block.
    Block(Block),
    /// On the way from the first block to the second.
    Edge(Block, Block),
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Block(block) => block.fmt(f),
            Self::Edge(from, to) => write!(f, "the edge from {from} to {to}"),
        }
    }
}

/// Work that has followed another value out of its loop.
pub(crate) struct Chain {
    pub(crate) last: Inst,
    pub(crate) from: Block,
    pub(crate) to: Block,
    /// In cycles for each call.
    pub(crate) saving: f64,
}
