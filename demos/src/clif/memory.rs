//! Reads and edits plain loads and stores, to try what other flags would do.

use cranelift_codegen::ir::{
    AliasRegion, AliasRegionData, Function, GlobalValue, Inst, InstructionData, MemFlagsData,
    Opcode, StackSlot, Value,
};

#[derive(Clone, Copy)]
pub struct Access {
    pub is_load: bool,
    pub flags: MemFlagsData,
    pub address: Address,
}

/// Equal addresses are certainly the same. Others may be.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Address {
    pub base: Base,
    pub offset: i64,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Base {
    Slot(StackSlot),
    Symbol(GlobalValue),
    Value(Value),
}

impl Access {
    pub fn of(func: &Function, inst: Inst) -> Option<Self> {
        let (is_load, flags, pointer, offset) = match func.dfg.insts[inst] {
            InstructionData::Load {
                flags, arg, offset, ..
            } => (true, flags, arg, offset),
            InstructionData::Store {
                flags,
                args,
                offset,
                ..
            } => (false, flags, args[1], offset),
            _ => return None,
        };
        Some(Self {
            is_load,
            flags: func.dfg.mem_flags[flags],
            address: Address::of(func, pointer, offset.into()),
        })
    }

    /// Whether, by their alias regions, the two may touch the same memory.
    pub fn may_alias(&self, other: &Self) -> bool {
        let regions = self.flags.alias_region().zip(other.flags.alias_region());
        regions.is_none_or(|(own, other)| own == other)
    }
}

impl Address {
    /// Looks through added constants, which the e-graph copies into each block that uses them.
    pub fn of(func: &Function, mut pointer: Value, mut offset: i64) -> Self {
        const LONGEST_CHAIN: usize = 8;
        for _ in 0..LONGEST_CHAIN {
            match definition(func, pointer) {
                Some(InstructionData::StackAddr {
                    stack_slot,
                    offset: within,
                    ..
                }) => {
                    let offset = offset.wrapping_add(within.into());
                    return Self {
                        base: Base::Slot(stack_slot),
                        offset,
                    };
                }
                Some(InstructionData::UnaryGlobalValue { global_value, .. }) => {
                    return Self {
                        base: Base::Symbol(global_value),
                        offset,
                    };
                }
                Some(InstructionData::Binary {
                    opcode: Opcode::Iadd,
                    args: [x, y],
                }) => {
                    let Some(InstructionData::UnaryImm { imm, .. }) = definition(func, y) else {
                        break;
                    };
                    (pointer, offset) = (x, offset.wrapping_add(imm.bits()));
                }
                _ => break,
            }
        }
        Self {
            base: Base::Value(func.dfg.resolve_aliases(pointer)),
            offset,
        }
    }
}

pub fn definition(func: &Function, value: Value) -> Option<InstructionData> {
    Some(func.dfg.insts[func.dfg.value_def(value).inst()?])
}

/// Whether `inst` may write any memory whatever: a call, a fence or an atomic access.
pub fn is_barrier(func: &Function, inst: Inst) -> bool {
    let opcode = func.dfg.insts[inst].opcode();
    let touches_memory = opcode.can_store() || opcode.can_load() && opcode.other_side_effects();
    opcode.is_call()
        || opcode == Opcode::Fence
        || touches_memory && Access::of(func, inst).is_none()
}

/// Changes nothing if `inst` is no plain access, or the function has no room for more flags.
pub fn edit_flags(
    func: &mut Function,
    inst: Inst,
    edit: impl FnOnce(MemFlagsData) -> MemFlagsData,
) {
    let dfg = &mut func.stencil.dfg;
    if let InstructionData::Load { flags, .. } | InstructionData::Store { flags, .. } =
        &mut dfg.insts[inst]
        && let Ok(edited) = dfg.mem_flags.insert(edit(dfg.mem_flags[*flags]))
    {
        *flags = edited;
    }
}

/// An alias region that nothing uses yet. Its id is one that no option is likely to name.
pub fn new_region(func: &mut Function) -> AliasRegion {
    let regions = &mut func.dfg.alias_regions;
    let mut user_id = u32::MAX - regions.len() as u32;
    while regions.contains(user_id) {
        user_id -= 1;
    }
    regions.insert(AliasRegionData {
        user_id,
        description: "".into(),
    })
}
