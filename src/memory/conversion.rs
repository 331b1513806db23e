//! Turns what a store writes into what a load of the same bytes reads.

use super::{access_flags, access_size};
use cranelift_codegen::cursor::FuncCursor;
use cranelift_codegen::ir::types::{F32, F64};
use cranelift_codegen::ir::{
    DataFlowGraph, Endianness, Inst, InstBuilder, MemFlagsData, Opcode, Type, Value,
};
use smallvec::SmallVec;

pub(crate) fn integer_of_size(bytes: u32) -> Type {
    Type::int_with_byte_size(bytes as u16).unwrap_or_default()
}

/// The instruction that widens what a scalar load reads, if the load does so.
pub(crate) fn extension(load: Opcode) -> Option<Opcode> {
    use Opcode as O;
    match load {
        O::Uload8 | O::Uload16 | O::Uload32 => Some(O::Uextend),
        O::Sload8 | O::Sload16 | O::Sload32 => Some(O::Sextend),
        _ => None,
    }
}

/// The bits of `value` as another type of its size. Lanes count from the low end.
pub(crate) fn cast(cursor: &mut FuncCursor, value: Value, ty: Type) -> Value {
    let own = cursor.func.dfg.value_type(value);
    let mut flags = MemFlagsData::new();
    if own.lane_count() != ty.lane_count() {
        flags.set_endianness(Endianness::Little);
    }
    match own == ty {
        true => value,
        false => cursor.ins().bitcast(ty, flags, value),
    }
}

/// The instructions, each with the type of its result, that make what `load` reads from the value
/// that `store` writes at the same address. `None` if there are none.
pub(crate) fn conversions(
    dfg: &DataFlowGraph,
    [store, load]: [Inst; 2],
    native: Endianness,
) -> Option<SmallVec<[(Opcode, Type); 3]>> {
    let [written, read] = [store, load].map(|access| access_flags(dfg, &dfg.insts[access]));
    let [written_size, size] = [store, load].map(|access| access_size(dfg, access));
    let [from, to] = [dfg.inst_args(store)[0], dfg.first_result(load)].map(|v| dfg.value_type(v));
    let opcodes = [store, load].map(|access| dfg.insts[access].opcode());
    let is_scalar = |ty: Type| ty.is_int() && ty.bits() <= 64 || ty == F32 || ty == F64;
    let is_prefix = size < written_size && read.endianness(native) == Endianness::Little;
    let mut steps = SmallVec::new();
    if written.explicit_endianness() != read.explicit_endianness() {
        return None;
    } else if from == to && opcodes == [Opcode::Store, Opcode::Load] {
        return Some(steps);
    } else if !(is_scalar(from) && is_scalar(to) && (size == written_size || is_prefix)) {
        return None;
    }
    steps.extend(from.is_float().then(|| (Opcode::Bitcast, from.as_int())));
    steps.extend((from.bytes() > size).then(|| (Opcode::Ireduce, integer_of_size(size))));
    steps.extend(extension(opcodes[1]).map(|opcode| (opcode, to)));
    steps.extend(to.is_float().then_some((Opcode::Bitcast, to)));
    Some(steps)
}
