//! What instructions cost, on Intel and AMD alike where they differ.

use super::{Family, Price};
use cranelift_codegen::ir::{Opcode, Type};
use cranelift_codegen::isa::TargetIsa;

/// A load or a store.
pub(crate) const ACCESS: Price = Price::sixteenths(20);
/// A test and a branch that is well predicted.
pub(crate) const BRANCH: Price = Price::sixteenths(20);
/// A call of a small function, with the moves around it: in cycles, and about as many bytes.
pub(crate) const CALL: Price = Price::whole(20);

/// An addressing mode shifts its index by this much for nothing.
pub(crate) const LARGEST_FOLDED_SHIFT: u64 = 3;

/// In sixteenths. A price lies between the instruction's throughput and its latency, because outside
/// a chain through memory the stage does not know which of the two bounds a loop.
pub(super) fn cycles(isa: &dyn TargetIsa, family: Family, opcode: Opcode) -> Price {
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
    Price::whole(if ty.is_int() { 5 } else { 7 })
}

/// The share of optimised CLIF that becomes instructions. The rest is mostly immediates.
pub(crate) const LOWERED_SHARE: f64 = 0.75;

/// The cycles that this many instructions of CLIF take to issue, at four in a cycle.
pub(crate) fn issue_time(instructions: f64) -> Price {
    Price::sixteenths((instructions * 4.0) as u16)
}

pub(super) fn bytes(family: Family, opcode: Opcode) -> Price {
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
