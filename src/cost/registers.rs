//! What it costs to keep a value, and how many registers there are to keep it in.

use super::{Family, Price, Target};
use crate::Objective;
use cranelift_codegen::ir::{Opcode, Type};

/// Reloads for each trip of a spilled block parameter: the allocator copies it from slot to slot.
pub(crate) const CARRIED_SPILLS: f64 = 4.0;

/// Reloads for each trip of a value that no register carries across a call in the loop. Unless that
/// call is cold, the allocator stores and reloads it on the paths without the call too.
pub(crate) const CALL_SPILLS: f64 = 2.0;

/// Reloads for each trip of a speculated value without a free register, which is prohibitive. The
/// allocator may spill on the path that skips an arm to serve a value that only the arm uses, and
/// no gain in an arm that may never run makes up for that.
pub(crate) const SPECULATIVE_SPILLS: f64 = 1024.0;

/// A value only passes through a loop that runs this many times as often as its hottest use.
pub(crate) const PASSING_RATIO: f64 = 4.0;

/// Registers that a passing value leaves to the loops around, which the inner loop's pressure omits.
pub(crate) const OUTER_REGISTERS: u32 = 6;

/// The most invariants in a loop's arms that the e-graph is shown, and so hoists without a price.
pub(crate) const MOST_BLINDLY_HELD: u32 = 2;

/// The registers that a loop's bound, a base and the values of the moment take, where nothing is measured.
pub(crate) const TEMPORARIES: u32 = 5;

/// The registers that are left free where a held value saves only a cheap instruction.
pub(crate) const SLACK: u32 = 2;

/// Blocks that run in less than this share of their loop's trips can afford to spill.
pub(crate) const WARM_SHARE: f64 = 1.0 / 16.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RegisterClass {
    Integer,
    Float,
}

impl RegisterClass {
    /// The class of a value, and how many of its registers the value takes.
    pub(crate) fn of(ty: Type) -> (Self, u32) {
        match (ty.is_int(), ty.bits()) {
            (true, 128) => (Self::Integer, 2),
            (true, _) => (Self::Integer, 1),
            (false, _) => (Self::Float, 1),
        }
    }
}

/// The prices of keeping a value, as opposed to computing it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Overheads {
    /// Holding a value through one block.
    pub(crate) block: Price,
    /// Holding it into a join, where it may need a move.
    pub(crate) join: Price,
    /// Holding it through a loop's iteration while registers are to spare.
    pub(crate) iteration: Price,
    /// Bringing a spilled value back.
    pub(crate) reload: Price,
    /// The jump that ends a block on an edge.
    pub(crate) jump: Price,
}

impl Overheads {
    pub(crate) fn new(objective: Objective) -> Self {
        match objective {
            Objective::Speed => Self {
                block: Price::sixteenths(1),
                join: Price::sixteenths(2),
                iteration: Price::sixteenths(3),
                reload: Price::sixteenths(24),
                jump: Price::sixteenths(24),
            },
            Objective::Size => Self {
                block: Price::sixteenths(4),
                join: Price::whole(1),
                iteration: Price::whole(2),
                reload: Price::whole(10),
                jump: Price::whole(5),
            },
        }
    }
}

impl Target {
    /// The registers that values can have. x86-64 has one more, which lowering's temporaries need.
    pub(crate) fn registers(&self, class: RegisterClass) -> u32 {
        let pinned = u32::from(self.has_pinned_register);
        match (class, self.family) {
            (RegisterClass::Integer, Family::X64) => 13 - pinned,
            (RegisterClass::Integer, Family::S390x) => 13,
            (RegisterClass::Integer, Family::Aarch64 | Family::Risc) => 25 - pinned,
            (RegisterClass::Float, Family::X64) => 16,
            (RegisterClass::Float, _) => 32,
        }
    }

    /// The integer registers that an instruction takes besides its operands: x86-64 divides, and
    /// multiplies wide, in two fixed ones.
    pub(crate) fn scratch_registers(&self, opcode: Opcode) -> u32 {
        use Opcode as O;
        match (opcode, self.family) {
            (O::Udiv | O::Sdiv | O::Urem | O::Srem | O::Umulhi | O::Smulhi, Family::X64) => 2,
            _ => 0,
        }
    }

    /// The registers that survive a call under the usual conventions.
    pub(crate) fn preserved_registers(&self, class: RegisterClass) -> u32 {
        match (class, self.family) {
            (RegisterClass::Integer, Family::X64) => 5,
            (RegisterClass::Integer, _) => 8,
            // Only the low halves survive elsewhere, and Cranelift does not rely on that.
            (RegisterClass::Float, _) => 0,
        }
    }
}
