//! Stack slots as a front end without annotations uses them: for variables, records and arrays, with
//! accesses that overlap, and addresses that escape in each way that there is.

use super::{Choices, Generator, variable};
#[cfg(cranelift_until = "133")]
use crate::support::version::ImmediateForms;
use crate::support::world::{AREAS, LENT};
use cranelift_codegen::ir::types::{F32, F64, I8, I16, I32, I32X4, I64, I64X2, I128};
use cranelift_codegen::ir::{
    InstBuilder, MemFlagsData, Opcode, StackSlot, StackSlotData, StackSlotKind, Type, Value,
};
use cranelift_frontend::{FunctionBuilder, Variable};

const SIZE: usize = 32;
/// A word of the first area that holds an address for a moment.
const PARKED_AT: i32 = AREAS[0] as i32 + 2048;

#[derive(Clone, Copy)]
pub struct Local {
    slot: StackSlot,
    /// How it is used, so that most slots can become values.
    is_mixed: bool,
    is_indexed: bool,
    may_escape: bool,
}

pub struct Locals {
    all: Vec<Local>,
    /// Points into the memory, or to a slot whose address has been put there.
    pointer: Variable,
}

impl Locals {
    /// Every byte is written first, so that no result depends on the stack's past.
    pub fn new(
        builder: &mut FunctionBuilder,
        choices: &mut Choices,
        [memory, fill]: [Value; 2],
    ) -> Self {
        let count = choices.pick(&[0, 0, 1, 2, 3]);
        let local = |_| {
            let data = StackSlotData::new(StackSlotKind::ExplicitSlot, SIZE as u32, 3);
            let slot = builder.create_sized_stack_slot(data);
            for offset in (0..SIZE as i32).step_by(8) {
                let address = builder.ins().stack_addr(I64, slot, offset);
                let value = builder.ins().iadd_imm_s(fill, i64::from(offset));
                builder
                    .ins()
                    .store(MemFlagsData::trusted(), value, address, 0);
            }
            Local {
                slot,
                is_mixed: choices.one_in(2),
                is_indexed: choices.one_in(4),
                may_escape: choices.one_in(3),
            }
        };
        let all = (0..count).map(local).collect();
        let start = builder.ins().iadd_imm_s(memory, i64::from(PARKED_AT) + 8);
        Self {
            all,
            pointer: variable(builder, start),
        }
    }
}

/// An address with its offset and flags.
type Place = (MemFlagsData, Value, i32);

impl Generator<'_> {
    pub(super) fn has_locals(&self) -> bool {
        !self.locals.all.is_empty()
    }

    /// One statement that uses a slot.
    pub(super) fn use_local(&mut self) {
        if !self.has_locals() {
            return self.consume();
        }
        let local = self.choices.pick(&self.locals.all);
        match self.choices.below(12) {
            0..=3 => {
                let value = self.load_local(local);
                self.mix(value);
            }
            4..=6 => {
                let value = self.any_value();
                self.store_local(local, value);
            }
            7 | 8 => {
                let (old, step) = (self.load_local(local), self.any_value());
                let new = self.builder.ins().iadd(old, step);
                self.store_local(local, new);
            }
            9 => self.copy_local(local),
            10 => self.use_pointer(),
            _ => self.escape(local),
        }
    }

    fn place(&mut self, local: Local, size: usize) -> Place {
        let step = if local.is_mixed && self.choices.one_in(4) {
            1
        } else {
            size
        };
        let is_indexed = local.is_indexed && size <= 8 && self.choices.one_in(2);
        let room = if is_indexed { SIZE / 2 } else { SIZE };
        let offset = (step * self.choices.below(((room - size) / step + 1).min(9))) as i32;
        let mut parts = [0; 3];
        parts[self.choices.below(3)] = offset;
        let mut address = self.builder.ins().stack_addr(I64, local.slot, parts[0]);
        if parts[1] != 0 {
            address = self.builder.ins().iadd_imm_s(address, i64::from(parts[1]));
        }
        if is_indexed {
            let index = self.any_value();
            let mut index = self.builder.ins().band_imm_s(index, 8);
            if self.choices.one_in(2) {
                // No longer bounded by its own instruction.
                index = self.builder.ins().rotl_imm_s(index, 1);
            }
            address = self.builder.ins().iadd(index, address);
        }
        let flags = self
            .choices
            .pick(&[MemFlagsData::new().with_notrap(), MemFlagsData::new()]);
        (self.in_frame(flags), address, parts[2])
    }

    /// The way to read or write, the type of the value, and the size in memory.
    fn form(&mut self, local: Local) -> (Opcode, Type, usize) {
        use Opcode::{Load, Sload8, Sload16, Sload32, Uload8, Uload16, Uload32};
        if !local.is_mixed {
            return (Load, I64, 8);
        } else if self.choices.one_in(3) {
            let (opcode, size) = self.choices.pick(&[
                (Uload8, 1),
                (Sload8, 1),
                (Uload16, 2),
                (Sload16, 2),
                (Uload32, 4),
                (Sload32, 4),
            ]);
            return (opcode, I64, size);
        }
        let ty = self
            .choices
            .pick(&[I64, I32, I32, I16, I8, F64, F32, I128, I64X2, I32X4]);
        (Load, ty, ty.bytes() as usize)
    }

    fn load_local(&mut self, local: Local) -> Value {
        let (opcode, ty, size) = self.form(local);
        let (flags, address, offset) = self.place(local, size);
        let flags = self.builder.func.dfg.mem_flags.insert_unchecked(flags);
        let (inst, dfg) = self
            .builder
            .ins()
            .Load(opcode, ty, flags, offset.into(), address);
        let loaded = dfg.first_result(inst);
        let (low, high) = match ty {
            I128 => self.builder.ins().isplit(loaded),
            I64X2 | I32X4 => {
                let lanes = self.bitcast(I64X2, loaded);
                [0, 1]
                    .map(|lane| self.builder.ins().extractlane(lanes, lane))
                    .into()
            }
            _ => {
                let bits = self.bitcast(ty.as_int(), loaded);
                return self.widen(bits);
            }
        };
        self.builder.ins().isub(low, high)
    }

    fn any_local(&mut self) -> Local {
        self.choices.pick(&self.locals.all)
    }

    fn store_local(&mut self, local: Local, value: Value) {
        let (opcode, ty, size) = self.form(local);
        let other = self.builder.ins().bnot(value);
        let value = match ty {
            I128 => self.builder.ins().iconcat(value, other),
            I64X2 | I32X4 => {
                let both = self.builder.ins().splat(I64X2, value);
                let lanes = self.builder.ins().insertlane(both, other, 1);
                self.bitcast(ty, lanes)
            }
            _ => {
                let bits = self.narrow(ty.as_int(), value);
                self.bitcast(ty, bits)
            }
        };
        let (flags, address, offset) = self.place(local, size);
        let builder = self.builder.ins();
        match (opcode, size) {
            (Opcode::Load, _) => builder.store(flags, value, address, offset),
            (_, 1) => builder.istore8(flags, value, address, offset),
            (_, 2) => builder.istore16(flags, value, address, offset),
            _ => builder.istore32(flags, value, address, offset),
        };
    }

    /// A store to a slot that is never read.
    pub(super) fn scribble(&mut self) {
        let data = StackSlotData::new(StackSlotKind::ExplicitSlot, 8, 3);
        let slot = self.builder.create_sized_stack_slot(data);
        let (address, flags) = (
            self.builder.ins().stack_addr(I64, slot, 0),
            self.in_frame(MemFlagsData::trusted()),
        );
        let sum = self.builder.use_var(self.sum);
        self.builder.ins().store(flags, sum, address, 0);
    }

    fn copy_local(&mut self, from: Local) {
        let (to, ty) = (
            self.any_local(),
            self.choices.pick(&[I64, I64, I128, I64X2]),
        );
        let (flags, address, offset) = self.place(from, ty.bytes() as usize);
        let value = self.builder.ins().load(ty, flags, address, offset);
        let (flags, address, offset) = self.place(to, ty.bytes() as usize);
        self.builder.ins().store(flags, value, address, offset);
    }

    /// Reads or writes whatever the pointer points to by now.
    fn use_pointer(&mut self) {
        let (pointer, offset) = (
            self.builder.use_var(self.locals.pointer),
            self.choices.pick(&[0, 8, 4]),
        );
        let flags = self.in_frame(MemFlagsData::new().with_notrap());
        if self.choices.one_in(2) {
            let sum = self.builder.use_var(self.sum);
            self.builder.ins().store(flags, sum, pointer, offset);
        } else {
            let value = self.builder.ins().load(I64, flags, pointer, offset);
            self.mix(value);
        }
    }

    fn escape(&mut self, local: Local) {
        let address = self.builder.ins().stack_addr(I64, local.slot, 0);
        let flags = self.in_frame(MemFlagsData::trusted());
        let pointer = match self.choices.below(if local.may_escape { 6 } else { 1 }) {
            // Through a slot of its own, which hides it only until that is a value.
            0 => {
                let data = StackSlotData::new(StackSlotKind::ExplicitSlot, 8, 3);
                let holder = self.builder.create_sized_stack_slot(data);
                let holder = self.builder.ins().stack_addr(I64, holder, 0);
                self.builder.ins().store(flags, address, holder, 0);
                let address = self.builder.ins().load(I64, flags, holder, 0);
                let value = self.builder.ins().load(I64, flags, address, 8);
                return self.mix(value);
            }
            1 => address,
            2 => {
                let (condition, other) =
                    (self.condition(), self.builder.use_var(self.locals.pointer));
                self.builder.ins().select(condition, address, other)
            }
            3 => {
                let distance = self.builder.ins().isub(address, self.memory);
                let turned = self.builder.ins().bswap(distance);
                let distance = self.builder.ins().bswap(turned);
                self.builder.ins().iadd(self.memory, distance)
            }
            4 => {
                self.builder
                    .ins()
                    .store(flags, address, self.memory, PARKED_AT);
                self.builder.ins().fence();
                let pointer = self.builder.ins().load(I64, flags, self.memory, PARKED_AT);
                self.builder
                    .ins()
                    .store(flags, self.trips, self.memory, PARKED_AT);
                pointer
            }
            _ => {
                let (lent, signature) = (self.constant(LENT as i64), self.callback_signature);
                let call =
                    self.builder
                        .ins()
                        .call_indirect(signature, self.callback, &[address, lent]);
                return self.mix(self.builder.inst_results(call)[0]);
            }
        };
        self.builder.def_var(self.locals.pointer, pointer);
        self.use_pointer();
    }
}
