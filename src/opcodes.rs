//! What each opcode may do.

use crate::version;
use cranelift_codegen::ir::{DataFlowGraph, Inst, InstructionData, Opcode};

/// An instruction, looked up once.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub(crate) inst: Inst,
    pub(crate) data: &'a InstructionData,
    pub(crate) opcode: Opcode,
    pub(crate) kind: Kind,
}

impl<'a> View<'a> {
    #[inline(always)]
    pub(crate) fn of(dfg: &'a DataFlowGraph, inst: Inst) -> Self {
        let data = &dfg.insts[inst];
        let opcode = data.opcode();
        let kind = Kind::of(dfg, data);
        Self {
            inst,
            data,
            opcode,
            kind,
        }
    }
}

/// What an instruction may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// Cheaper to make again than to hold: copied with its user, never moved alone.
    Constant,
    /// A function of its operands that may run anywhere.
    Pure,
    /// Reads memory. Its flags tell whether it may trap.
    Load,
    /// An integer division or remainder.
    Division,
    /// Any other function of its operands that may trap, `trapz` and `trapnz` included.
    Trapping,
    /// `select_spectre_guard`, which stays, with all that depends on it.
    SpectreGuard,
    /// Writes memory. Its flags tell where, and whether it may trap.
    Store,
    /// May write any memory, or never return: calls, atomics, fences and volatile accesses.
    Call,
    /// A call that is promised to write nothing. Only `Rules::view` finds this and the next.
    ReadingCall,
    /// A call that is promised to be a function of its arguments.
    PureCall,
    /// Has a side effect that touches no memory.
    Effect,
    /// Stays where it is and hinders nothing.
    Fixed,
    /// Ends a block, and does nothing else.
    Branch,
}

impl Kind {
    /// Whether such an instruction can be the root of an expression that moves.
    pub(crate) fn is_movable(self) -> bool {
        matches!(
            self,
            Self::Pure | Self::Load | Self::Division | Self::Trapping | Self::PureCall
        )
    }

    /// Whether such an instruction can be an inner part of an expression.
    pub(crate) fn is_pure(self) -> bool {
        matches!(self, Self::Pure | Self::Constant)
    }

    #[inline(always)]
    pub(crate) fn of(dfg: &DataFlowGraph, data: &InstructionData) -> Self {
        if version::is_volatile(dfg, data) {
            Self::Call
        } else {
            Self::of_opcode(data.opcode())
        }
    }

    /// The kind of an instruction that is not volatile.
    // There is no wildcard, so a new opcode fails the build until someone classifies it.
    #[rustfmt::skip]
    #[inline]
    pub(crate) fn of_opcode(opcode: Opcode) -> Self {
        use Opcode as O;
        match opcode {
            O::Iconst | O::F16const | O::F32const | O::F64const | O::F128const | O::StackAddr
            | O::FuncAddr => Self::Constant,

            O::Vconst | O::SymbolValue
            | O::Iadd | O::Isub | O::Ineg | O::Iabs | O::Imul | O::Umulhi | O::Smulhi | O::Smin
            | O::Umin | O::Smax | O::Umax | O::AvgRound | O::UaddSat | O::SaddSat | O::UsubSat
            | O::SsubSat | O::SqmulRoundSat
            | O::UaddOverflow | O::SaddOverflow | O::UsubOverflow | O::SsubOverflow
            | O::UmulOverflow | O::SmulOverflow | O::UaddOverflowCin | O::SaddOverflowCin
            | O::UsubOverflowBin | O::SsubOverflowBin
            | O::Band | O::Bor | O::Bxor | O::Bnot | O::Rotl | O::Rotr | O::Ishl | O::Ushr | O::Sshr
            | O::Bitrev | O::Clz | O::Cls | O::Ctz | O::Bswap | O::Popcnt
            | O::Icmp | O::Fcmp | O::Select | O::Bitselect | O::Blendv
            | O::Fadd | O::Fsub | O::Fmul | O::Fdiv | O::Sqrt | O::Fma | O::Fneg | O::Fabs
            | O::Fcopysign | O::Fmin | O::Fmax | O::Ceil | O::Floor | O::Trunc | O::Nearest
            | O::Bitcast | O::Bmask | O::Ireduce | O::Uextend | O::Sextend | O::Iconcat | O::Isplit
            | O::Fpromote | O::Fdemote | O::Fvdemote | O::FvpromoteLow | O::FcvtToUintSat
            | O::FcvtToSintSat | O::FcvtFromUint | O::FcvtFromSint
            | O::Splat | O::Swizzle | O::Shuffle | O::Insertlane | O::Extractlane
            | O::ScalarToVector | O::VanyTrue | O::VallTrue | O::VhighBits | O::Snarrow
            | O::Unarrow | O::Uunarrow | O::SwidenLow | O::SwidenHigh | O::UwidenLow
            | O::UwidenHigh | O::IaddPairwise
            | O::X86Pshufb | O::X86Pmulhrsw | O::X86Pmaddubsw | O::X86Cvtt2dq => Self::Pure,

            O::Load | O::Uload8 | O::Sload8 | O::Uload16 | O::Sload16 | O::Uload32 | O::Sload32
            | O::Uload8x8 | O::Sload8x8 | O::Uload16x4 | O::Sload16x4 | O::Uload32x2
            | O::Sload32x2 => Self::Load,

            O::Udiv | O::Sdiv | O::Urem | O::Srem => Self::Division,

            O::Trapz | O::Trapnz | O::UaddOverflowTrap | O::FcvtToUint | O::FcvtToSint
                => Self::Trapping,

            O::SelectSpectreGuard => Self::SpectreGuard,

            O::Store | O::Istore8 | O::Istore16 | O::Istore32 => Self::Store,

            O::Call | O::CallIndirect | O::TryCall | O::TryCallIndirect | O::ReturnCall
            | O::ReturnCallIndirect | O::StackSwitch | O::AtomicRmw | O::AtomicCas | O::AtomicLoad
            | O::AtomicStore | O::Fence | O::Debugtrap | O::SequencePoint => Self::Call,

            O::SetPinnedReg => Self::Effect,

            // `tls_value` can differ after a call that changes the thread.
            O::TlsValue | O::GetPinnedReg | O::GetFramePointer | O::GetStackPointer
            | O::GetReturnAddress | O::GetExceptionHandlerAddress | O::DynamicStackAddr
            | O::ExtractVector | O::Nop => Self::Fixed,

            O::Jump | O::Brif | O::BrTable | O::Return | O::Trap => Self::Branch,

            // Cranelift's optimiser expands these eight, so only the input has them.
            #[cfg(cranelift_until = "133")]
            O::BandNot | O::BorNot | O::BxorNot => Self::Pure,
            #[cfg(cranelift_until = "133")]
            O::StackLoad | O::DynamicStackLoad | O::GlobalValue => Self::Load,
            #[cfg(cranelift_until = "133")]
            O::StackStore | O::DynamicStackStore => Self::Store,

            // Its handler may run any code.
            #[cfg(cranelift_since = "138")]
            O::InterruptPoll => Self::Call,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Kind, Opcode};

    #[test]
    fn the_table_agrees_with_cranelifts_flags() {
        for &opcode in Opcode::all() {
            let kind = Kind::of_opcode(opcode);
            let touches_memory = opcode.can_load() || opcode.can_store() || opcode.is_call();
            let has_effect = touches_memory || opcode.can_trap() || opcode.other_side_effects();
            assert!(!(kind.is_pure() && has_effect), "{opcode}");
            assert_eq!(
                matches!(kind, Kind::Division | Kind::Trapping),
                opcode.can_trap() && !opcode.is_terminator(),
                "{opcode}"
            );
            if opcode.can_store() || opcode.is_call() {
                assert!(matches!(kind, Kind::Store | Kind::Call), "{opcode}");
            }
        }
    }
}
