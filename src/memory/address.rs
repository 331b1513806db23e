//! Reads an address as a base, an offset and bounded indices, to tell where two accesses cannot
//! meet. It works modulo 2³²: what differs there differs, however an index was widened.
//!
//! ```text
//!     v2 = band v1, 63
//!     v3 = iadd v0, v2
//!     istore8 v9, v3          ; bytes 0 to 63 of v0,
//!     v4 = load.i64 v0+64     ; so not these
//! ```

use super::linear::{Atom, Linear, Precision, Substitution};
use crate::clif::{defining_block, definition, integer_constant, operands};
use crate::constants::mask;
use cranelift_codegen::ir::{DataFlowGraph, Function, Inst, Opcode, StackSlot, Value};

/// The address operand of a load or a store.
#[inline]
pub(crate) fn address_operand(dfg: &DataFlowGraph, access: Inst) -> Value {
    let operands = operands(dfg, &dfg.insts[access]);
    operands[operands.len() - 1]
}

/// The bytes that a load or a store touches, which is zero for a dynamic vector.
pub(crate) fn access_size(dfg: &DataFlowGraph, access: Inst) -> u32 {
    use Opcode as O;
    match dfg.insts[access].opcode() {
        O::Load => dfg.value_type(dfg.first_result(access)).bytes(),
        O::Store => dfg.value_type(dfg.inst_args(access)[0]).bytes(),
        O::Uload8 | O::Sload8 | O::Istore8 => 1,
        O::Uload16 | O::Sload16 | O::Istore16 => 2,
        O::Uload32 | O::Sload32 | O::Istore32 => 4,
        _ => 8,
    }
}

impl Linear {
    /// The first byte that a load or a store touches.
    pub(crate) fn address(dfg: &DataFlowGraph, access: Inst, substitution: Substitution) -> Self {
        read_address(dfg, access, substitution, Precision::Exact)
    }
}

fn read_address(
    dfg: &DataFlowGraph,
    access: Inst,
    substitution: Substitution,
    precision: Precision,
) -> Linear {
    let mut form = Linear::of(dfg, address_operand(dfg, access), substitution, precision);
    let offset = dfg.insts[access].load_store_offset().unwrap_or(0);
    form.add_constant(i64::from(offset).cast_unsigned(), 1);
    form
}

/// The bytes that one access touches.
#[derive(Clone, Debug)]
pub(crate) struct Location {
    start: Linear,
    size: u32,
}

impl Location {
    pub(crate) fn of(dfg: &DataFlowGraph, access: Inst, substitution: Substitution) -> Self {
        Self {
            start: read_address(dfg, access, substitution, Precision::Low),
            size: access_size(dfg, access),
        }
    }

    /// Both must be read at one place, so that a value means the same in each.
    pub(crate) fn may_overlap(&self, other: &Self, func: &Function) -> bool {
        if self.size == 0 || other.size == 0 {
            return true;
        }
        let mut distance = self.start.clone();
        distance.add_constant(other.start.constant, u64::MAX);
        for &(atom, scale) in &other.start.terms {
            distance.add_term(atom, scale.wrapping_neg());
        }
        match range(&func.dfg, &distance) {
            Some((least, most)) => least < other.size.into() && most > -i64::from(self.size),
            None => (self.slot(func).zip(other.slot(func))).is_none_or(|(a, b)| a == b),
        }
    }

    /// As [`may_overlap`](Self::may_overlap), for accesses at any two places in a call.
    pub(crate) fn may_ever_overlap(&self, other: &Self, func: &Function) -> bool {
        let is_fixed = |&(atom, _): &(Atom, u64)| match atom {
            Atom::Value(value) => defining_block(func, value) == func.layout.entry_block(),
            Atom::Slot(_) | Atom::Symbol(_) => true,
            Atom::Extended { .. } | Atom::Foreign(_) => false,
        };
        !self.start.terms.iter().all(is_fixed) || self.may_overlap(other, func)
    }

    /// The stack slot that holds all of these bytes, whatever their indices are.
    pub(crate) fn slot(&self, func: &Function) -> Option<StackSlot> {
        let &(Atom::Slot(slot), 1) = self.start.terms.first()? else {
            return None;
        };
        let mut offset = self.start.clone();
        offset.terms.remove(0);
        let (least, most) = range(&func.dfg, &offset)?;
        let room = i64::from(func.sized_stack_slots[slot].size) - i64::from(self.size);
        (least >= 0 && most <= room && self.size > 0).then_some(slot)
    }
}

/// The least and the greatest value of `form`, if both are far from wrapping.
fn range(dfg: &DataFlowGraph, form: &Linear) -> Option<(i64, i64)> {
    const LIMIT: i64 = 1 << 30;
    let low = |bits: u64| i64::from(bits as i32);
    let (mut least, mut most) = (low(form.constant), low(form.constant));
    for &(atom, scale) in &form.terms {
        let (Atom::Value(value) | Atom::Foreign(value)) = atom else {
            return None;
        };
        let reach = i64::from(upper_bound(dfg, value)?) * low(scale);
        least = least.checked_add(reach.min(0))?;
        most = most.checked_add(reach.max(0))?;
    }
    (-LIMIT < least && most < LIMIT).then_some((least, most))
}

/// The most that `value` can be without a sign, if its own instruction bounds it.
fn upper_bound(dfg: &DataFlowGraph, value: Value) -> Option<u32> {
    use Opcode as O;
    let inst = definition(dfg, value)?;
    let args = dfg.inst_args(inst);
    let constant = |index: usize| integer_constant(dfg, args[index]);
    let bits = |value| u64::from(dfg.value_type(value).bits());
    let ones = |bits: u64| (bits <= 64).then(|| mask(bits as u32));
    let bound = match dfg.insts[inst].opcode() {
        O::Band | O::Umin => constant(1).or_else(|| constant(0))?,
        O::Urem => constant(1)?.checked_sub(1)?,
        O::Ushr => ones(bits(value))? >> (constant(1)? % bits(value)),
        O::Uextend => upper_bound(dfg, args[0]).map_or(ones(bits(args[0]))?, u64::from),
        O::Uload8 => u8::MAX.into(),
        O::Uload16 => u16::MAX.into(),
        _ => return None,
    };
    bound.try_into().ok()
}
