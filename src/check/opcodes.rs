//! The checker's own reading of each opcode.

use super::Premises;
use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::{
    DataFlowGraph, ExceptionTable, Function, Inst, InstructionData, MemFlags, MemFlagsData,
    Opcode as Op, StackSlot, Type, Value, ValueList, ValueListPool,
};

/// What an instruction does, as far as moving it is concerned.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Class {
    /// A function of its operands.
    Pure,
    /// Harmless, but tied to its block and to the calls around it.
    Pinned,
    Division,
    /// A function of its operands that traps on some of them.
    Partial,
    ConditionalTrap,
    Load,
    /// Never added, removed or reordered.
    Effect(Effect),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Effect {
    Store,
    /// May write any memory, and change which addresses are valid.
    Barrier,
    /// May read any memory, or never return.
    Observer,
    Register,
    Branch,
    Exit,
}

#[cfg_attr(not(cranelift_since = "138"), expect(unused))]
pub(super) fn classify(dfg: &DataFlowGraph, data: &InstructionData) -> Class {
    #[cfg(cranelift_since = "138")]
    if data.memflags_data(dfg).is_some_and(MemFlagsData::volatile) {
        return Class::Effect(Effect::Barrier);
    }
    classify_opcode(data.opcode())
}

/// As [`classify`], given what is promised of callees.
pub(super) fn classify_given(premises: Premises, dfg: &DataFlowGraph, inst: Inst) -> Class {
    let is_covered =
        |callee| (premises.writes_nothing)(callee) && dfg.user_stack_map_entries(inst).is_none();
    match dfg.insts[inst] {
        InstructionData::Call {
            opcode: Op::Call,
            func_ref,
            ..
        } if is_covered(func_ref) && (premises.is_pure)(func_ref) => Class::Pure,
        InstructionData::Call {
            opcode: Op::Call,
            func_ref,
            ..
        }
        | InstructionData::TryCall { func_ref, .. }
            if is_covered(func_ref) =>
        {
            Class::Effect(Effect::Observer)
        }
        ref data => classify(dfg, data),
    }
}

/// The bytes that a load or a store touches.
pub(super) fn access_size(shape: Shape) -> u32 {
    match shape.data.opcode() {
        Op::Load | Op::Store => shape.ty.bytes(),
        Op::Uload8 | Op::Sload8 | Op::Istore8 => 1,
        Op::Uload16 | Op::Sload16 | Op::Istore16 => 2,
        Op::Uload32 | Op::Sload32 | Op::Istore32 => 4,
        _ => 8,
    }
}

/// The instruction by which a scalar load widens what it reads.
pub(super) fn widening(load: Op) -> Option<Op> {
    match load {
        Op::Uload8 | Op::Uload16 | Op::Uload32 => Some(Op::Uextend),
        Op::Sload8 | Op::Sload16 | Op::Sload32 => Some(Op::Sextend),
        _ => None,
    }
}

/// The slot and the offset of a `stack_addr`.
pub(super) fn stack_address(data: InstructionData) -> Option<(StackSlot, i64)> {
    #[cfg(not(cranelift_until = "133"))]
    use InstructionData::StackAddr as Format;
    #[cfg(cranelift_until = "133")]
    use InstructionData::StackLoad as Format;
    match data {
        Format {
            opcode: Op::StackAddr,
            stack_slot,
            offset,
        } => Some((stack_slot, offset.into())),
        _ => None,
    }
}

pub(super) fn with_can_move(flags: MemFlagsData) -> MemFlagsData {
    flags.with_can_move(
        #[cfg(cranelift_since = "138")]
        true,
    )
}

/// There is no wildcard, so that a new opcode fails the build until it is classified.
#[rustfmt::skip]
fn classify_opcode(opcode: Op) -> Class {
    match opcode {
        Op::Iconst | Op::F16const | Op::F32const | Op::F64const | Op::F128const | Op::Vconst
        | Op::FuncAddr | Op::SymbolValue | Op::StackAddr | Op::DynamicStackAddr | Op::Nop | Op::Iadd
        | Op::Isub | Op::Ineg | Op::Iabs | Op::Imul | Op::Umulhi | Op::Smulhi | Op::Smin | Op::Umin
        | Op::Smax | Op::Umax | Op::AvgRound | Op::UaddSat | Op::SaddSat | Op::UsubSat | Op::SsubSat
        | Op::SqmulRoundSat | Op::Band | Op::Bor | Op::Bxor | Op::Bnot | Op::Rotl | Op::Rotr
        | Op::Ishl | Op::Ushr | Op::Sshr | Op::Bitrev | Op::Clz | Op::Cls | Op::Ctz | Op::Bswap
        | Op::Popcnt | Op::Icmp | Op::Fcmp | Op::Select | Op::Bitselect | Op::Blendv | Op::Fadd
        | Op::Fsub | Op::Fmul | Op::Fdiv | Op::Sqrt | Op::Fma | Op::Fneg | Op::Fabs | Op::Fcopysign
        | Op::Fmin | Op::Fmax | Op::Ceil | Op::Floor | Op::Trunc | Op::Nearest | Op::Bitcast
        | Op::Bmask | Op::Ireduce | Op::Uextend | Op::Sextend | Op::Iconcat | Op::Fpromote
        | Op::Fdemote | Op::Fvdemote | Op::FvpromoteLow | Op::FcvtToUintSat | Op::FcvtToSintSat
        | Op::FcvtFromUint | Op::FcvtFromSint | Op::Splat | Op::Swizzle | Op::Shuffle
        | Op::Insertlane | Op::Extractlane | Op::ScalarToVector | Op::ExtractVector | Op::VanyTrue
        | Op::VallTrue | Op::VhighBits | Op::Snarrow | Op::Unarrow | Op::Uunarrow | Op::SwidenLow
        | Op::SwidenHigh | Op::UwidenLow | Op::UwidenHigh | Op::IaddPairwise | Op::X86Pshufb
        | Op::X86Pmulhrsw | Op::X86Pmaddubsw | Op::X86Cvtt2dq | Op::UaddOverflow | Op::SaddOverflow
        | Op::UsubOverflow | Op::SsubOverflow | Op::UmulOverflow | Op::SmulOverflow
        | Op::UaddOverflowCin | Op::SaddOverflowCin | Op::UsubOverflowBin | Op::SsubOverflowBin
        | Op::Isplit
        => Class::Pure,
        Op::SelectSpectreGuard | Op::TlsValue | Op::GetFramePointer | Op::GetStackPointer
        | Op::GetReturnAddress | Op::GetExceptionHandlerAddress
        => Class::Pinned,
        Op::Udiv | Op::Sdiv | Op::Urem | Op::Srem
        => Class::Division,
        Op::UaddOverflowTrap | Op::FcvtToUint | Op::FcvtToSint
        => Class::Partial,
        Op::Trapz | Op::Trapnz
        => Class::ConditionalTrap,
        Op::Load | Op::Uload8 | Op::Sload8 | Op::Uload16 | Op::Sload16 | Op::Uload32 | Op::Sload32
        | Op::Uload8x8 | Op::Sload8x8 | Op::Uload16x4 | Op::Sload16x4 | Op::Uload32x2
        | Op::Sload32x2
        => Class::Load,
        Op::Store | Op::Istore8 | Op::Istore16 | Op::Istore32
        => Class::Effect(Effect::Store),
        Op::Call | Op::CallIndirect | Op::TryCall | Op::TryCallIndirect | Op::AtomicLoad
        | Op::AtomicStore | Op::AtomicRmw | Op::AtomicCas | Op::Fence | Op::Debugtrap
        | Op::SequencePoint | Op::StackSwitch
        => Class::Effect(Effect::Barrier),
        Op::GetPinnedReg | Op::SetPinnedReg
        => Class::Effect(Effect::Register),
        Op::Jump | Op::Brif | Op::BrTable
        => Class::Effect(Effect::Branch),
        Op::Trap | Op::Return | Op::ReturnCall | Op::ReturnCallIndirect
        => Class::Effect(Effect::Exit),
        #[cfg(cranelift_until = "133")]
        Op::BandNot | Op::BorNot | Op::BxorNot
        => Class::Pure,
        // These touch memory without flags to say how. A global value may be a load.
        #[cfg(cranelift_until = "133")]
        Op::StackLoad | Op::StackStore | Op::DynamicStackLoad | Op::DynamicStackStore
        | Op::GlobalValue
        => Class::Effect(Effect::Barrier),
        #[cfg(cranelift_since = "138")]
        Op::InterruptPoll
        => Class::Effect(Effect::Barrier),
    }
}

/// An instruction without its operands and branch targets, comparable between functions.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Shape {
    pub(super) data: InstructionData,
    /// The controlling type.
    pub(super) ty: Type,
    /// The type that an extension starts from.
    pub(super) operand: Type,
    pub(super) flags: Option<MemFlagsData>,
}

impl Shape {
    pub(super) fn of(func: &Function, inst: Inst) -> Self {
        let data = func.dfg.insts[inst];
        Self {
            operand: match data {
                InstructionData::Unary {
                    opcode: Op::Uextend | Op::Sextend,
                    arg,
                } => func.dfg.value_type(arg),
                _ => Type::default(),
            },
            flags: data.memflags_data(&func.dfg),
            ..Self::new(data, func.dfg.ctrl_typevar(inst))
        }
    }

    /// The shape of an instruction that has no memory flags.
    pub(super) fn new(mut data: InstructionData, ty: Type) -> Self {
        match &mut data {
            InstructionData::Jump { opcode, .. }
            | InstructionData::Brif { opcode, .. }
            | InstructionData::BranchTable { opcode, .. } => {
                data = InstructionData::NullAry { opcode: *opcode };
            }
            InstructionData::Call { args, .. }
            | InstructionData::CallIndirect { args, .. }
            | InstructionData::MultiAry { args, .. } => *args = ValueList::new(),
            InstructionData::TryCall {
                args, exception, ..
            }
            | InstructionData::TryCallIndirect {
                args, exception, ..
            } => {
                *args = ValueList::new();
                *exception = ExceptionTable::new(0);
            }
            InstructionData::Load { flags, .. }
            | InstructionData::LoadNoOffset { flags, .. }
            | InstructionData::Store { flags, .. }
            | InstructionData::StoreNoOffset { flags, .. }
            | InstructionData::AtomicCas { flags, .. }
            | InstructionData::AtomicRmw { flags, .. } => *flags = MemFlags::from_u32(0),
            _ => {}
        }
        data.arguments_mut(&mut ValueListPool::new())
            .fill(Value::new(0));
        Self {
            data,
            ty,
            operand: Type::default(),
            flags: None,
        }
    }
}
