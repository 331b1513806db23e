//! What instructions and registers cost on the target.
//!
//! Speed prices lie between an instruction's throughput and its latency, because the stage cannot
//! know which of the two bounds a loop.

use super::Kind;
use crate::{InstructionCosts, Objective};
use cranelift_codegen::ir::{Opcode, Type};
use cranelift_codegen::isa::TargetIsa;
use std::ops::Add;
use target_lexicon::Architecture;

/// Sixteenths of a cycle, or of a byte.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Price(u16);

impl Price {
    pub(crate) const FREE: Self = Self(0);

    pub(crate) const fn whole(units: u16) -> Self {
        Self(units.saturating_mul(16))
    }

    pub(crate) const fn sixteenths(count: u16) -> Self {
        Self(count)
    }

    pub(crate) fn halved(self) -> Self {
        Self(self.0 / 2)
    }

    pub(crate) fn minus(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }

    /// In cycles or bytes, when paid this often.
    pub(crate) fn times(self, frequency: f64) -> f64 {
        f64::from(self.0) / 16.0 * frequency
    }
}

impl Add for Price {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Family {
    X64,
    Aarch64,
    S390x,
    /// riscv64, and whatever else has plain addressing and many registers.
    Risc,
}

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

/// Indexed by opcode.
pub(crate) type PriceTable = [Price; 256];

pub(crate) struct Target {
    pub(crate) family: Family,
    pub(crate) custom: Option<Box<dyn InstructionCosts>>,
    speed: PriceTable,
    size: PriceTable,
    has_pinned_register: bool,
}

impl Target {
    pub(crate) fn new(isa: &dyn TargetIsa) -> Self {
        let family = match isa.triple().architecture {
            Architecture::X86_64 => Family::X64,
            Architecture::Aarch64(_) => Family::Aarch64,
            Architecture::S390x => Family::S390x,
            _ => Family::Risc,
        };
        let (mut speed, mut size) = ([Price::FREE; 256], [Price::FREE; 256]);
        for &opcode in Opcode::all() {
            if Kind::of_opcode(opcode).is_movable() {
                speed[opcode as usize] = cycles(isa, family, opcode);
                size[opcode as usize] = bytes(family, opcode);
            }
        }
        Self {
            family,
            custom: None,
            speed,
            size,
            has_pinned_register: isa.flags().enable_pinned_reg(),
        }
    }

    /// The price of an instruction that lowering does not fold into another.
    #[inline]
    pub(crate) fn price(&self, opcode: Opcode, ty: Type, objective: Objective) -> Price {
        if let Some(custom) = &self.custom
            && let Some(units) = custom.cost(opcode, ty, objective)
        {
            return Price::whole(units);
        }
        let price = self.table(objective)[opcode as usize];
        if ty == cranelift_codegen::ir::types::I128 {
            price + price
        } else {
            price
        }
    }

    /// The built-in prices, for types that fit a register.
    pub(crate) fn table(&self, objective: Objective) -> &PriceTable {
        match objective {
            Objective::Speed => &self.speed,
            Objective::Size => &self.size,
        }
    }

    pub(crate) fn overheads(&self, objective: Objective) -> Overheads {
        match objective {
            Objective::Speed => Overheads {
                block: Price::sixteenths(1),
                join: Price::sixteenths(2),
                iteration: Price::sixteenths(3),
                reload: Price::sixteenths(24),
                jump: Price::sixteenths(24),
            },
            Objective::Size => Overheads {
                block: Price::sixteenths(4),
                join: Price::whole(1),
                iteration: Price::whole(2),
                reload: Price::whole(10),
                jump: Price::whole(5),
            },
        }
    }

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

fn cycles(isa: &dyn TargetIsa, family: Family, opcode: Opcode) -> Price {
    use Opcode as O;
    const LIBRARY_CALL: u16 = 320;
    Price::sixteenths(match opcode {
        O::Ireduce | O::Iconcat | O::Isplit => 0,
        O::Uextend => 6,
        O::Udiv | O::Sdiv | O::Urem | O::Srem if family == Family::Aarch64 => 144,
        O::Udiv | O::Sdiv | O::Urem | O::Srem => 192,
        O::Sqrt => 176,
        O::Fdiv => 128,
        O::Ceil | O::Floor | O::Trunc | O::Nearest if !isa.has_round() => LIBRARY_CALL,
        O::Fma if !isa.has_native_fma() => LIBRARY_CALL,
        O::Bitrev if family != Family::Aarch64 => 192,
        O::FcvtToUint | O::FcvtToUintSat | O::FcvtFromUint if family == Family::X64 => 96,
        O::FcvtToSint | O::FcvtToSintSat | O::Fmin | O::Fmax if family == Family::X64 => 64,
        O::FcvtToUint | O::FcvtToUintSat | O::FcvtFromUint | O::FcvtToSint | O::FcvtToSintSat => 48,
        O::FcvtFromSint | O::Umulhi | O::Smulhi | O::UmulOverflow | O::SmulOverflow => 48,
        O::Ceil | O::Floor | O::Trunc | O::Nearest | O::Fma | O::Fcopysign => 40,
        O::Imul | O::Fmul | O::SqmulRoundSat => 40,
        O::Fadd | O::Fsub | O::Fpromote | O::Fdemote | O::Fvdemote | O::FvpromoteLow => 32,
        O::Select | O::Smin | O::Smax | O::Umin | O::Umax | O::Iabs | O::Bitselect | O::Cls => 32,
        O::UaddOverflow | O::SaddOverflow | O::UsubOverflow | O::SsubOverflow => 32,
        O::UaddOverflowTrap | O::Icmp | O::Fcmp | O::Fneg | O::Fabs | O::Splat | O::Swizzle => 32,
        O::Trapz | O::Trapnz | O::Vconst | O::SymbolValue => 20,
        _ if opcode.can_load() => 20,
        _ => 16,
    })
}

/// Cycles from an instruction's operands to its result.
pub(crate) fn latency(opcode: Opcode) -> Price {
    use Opcode as O;
    Price::whole(match opcode {
        O::Ireduce | O::Iconcat | O::Isplit | O::Uextend => 0,
        O::Udiv | O::Sdiv | O::Urem | O::Srem | O::Fdiv => 13,
        O::Sqrt => 18,
        O::FcvtToSint | O::FcvtToSintSat | O::FcvtToUint | O::FcvtToUintSat => 6,
        O::FcvtFromSint | O::FcvtFromUint | O::Fpromote | O::Fdemote | O::Fma => 4,
        O::Fadd | O::Fsub | O::Fmul | O::Fmin | O::Fmax | O::Imul | O::Umulhi | O::Smulhi => 3,
        _ if opcode.can_load() => 4,
        _ => 1,
    })
}

/// Cycles from a store to a load of the same word. Some processors pass an integer on at once.
pub(crate) fn forwarding_latency(ty: Type) -> Price {
    Price::whole(if ty.is_int() { 4 } else { 7 })
}

/// The cycles that this many instructions of CLIF take to issue, at four in a cycle.
pub(crate) fn issue_time(instructions: f64) -> Price {
    Price::sixteenths((instructions * 4.0) as u16)
}

fn bytes(family: Family, opcode: Opcode) -> Price {
    use Opcode as O;
    let word = if family == Family::S390x { 5 } else { 4 };
    Price::whole(match opcode {
        O::Ireduce | O::Iconcat | O::Isplit => 0,
        O::Uextend => 2,
        O::FcvtToUint | O::FcvtToUintSat | O::FcvtFromUint if family == Family::X64 => 48,
        O::FcvtToSint | O::FcvtToSintSat | O::Fmin | O::Fmax if family == Family::X64 => 32,
        O::Bitrev if family != Family::Aarch64 => 48,
        O::FcvtToUint | O::FcvtToSint | O::Sdiv | O::Srem => 20,
        O::Udiv | O::Urem | O::Trapz | O::Trapnz | O::UaddOverflowTrap | O::SymbolValue => 10,
        O::Select | O::Smin | O::Smax | O::Umin | O::Umax | O::Icmp | O::Fcmp | O::Vconst => 8,
        _ if opcode.can_load() && family == Family::X64 => 5,
        _ => word,
    })
}
