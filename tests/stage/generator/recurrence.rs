//! Loops such as `a[i + 1] = f(a[i])`, with the constants spelt in each way that front ends have.

use super::Generator;
use super::redundancy::RECORD_AT;
#[cfg(cranelift_until = "133")]
use crate::support::version::ImmediateForms;
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I32, I64};
use cranelift_codegen::ir::{InstBuilder, MemFlagsData, Type, Value};

#[derive(Clone, Copy)]
struct Array {
    base: Value,
    element: Type,
    counter: Value,
    is_signed: bool,
    flags: MemFlagsData,
}

impl Generator<'_> {
    pub(super) fn recurrence(&mut self) {
        let ty = self.choices.pick(&[I64, I32]);
        let start = match self.choices.below(4) {
            0 => {
                let unknown = self.any_value();
                self.builder.ins().band_imm_s(unknown, 1)
            }
            choice => self.constant(i64::from(choice == 1)),
        };
        let [start, bound] = [start, self.trips].map(|value| self.narrow(ty, value));
        let (factor, base) = (self.any_value(), self.in_memory(RECORD_AT));
        let [body, exit] = self.blocks();
        let flags = [MemFlagsData::new().with_notrap(), MemFlagsData::new()];
        let flags = self.choices.pick(&flags);
        let array = Array {
            base,
            element: self.choices.pick(&[I64, I32]),
            counter: self.builder.append_block_param(body, ty),
            is_signed: self.choices.one_in(2),
            flags: self.in_first_area(flags),
        };
        self.builder.ins().jump(body, &[start.into()]);
        self.builder.switch_to_block(body);

        let first = self.choices.pick(&[0, 0, -1, 1]);
        let mut value = self.narrow(array.element, factor);
        for distance in (first..).take(1 + self.choices.below(2)) {
            let (address, offset) = self.element(array, distance);
            let loaded = (self.builder.ins()).load(array.element, array.flags, address, offset);
            value = self.builder.ins().imul(loaded, value);
        }
        let distance = first + self.choices.pick(&[1, 1, 1, 2, 0]);
        let (address, offset) = self.element(array, distance);
        let slip = self.choices.pick(&[0, 0, 0, 0, 0, 2, -2]);
        (self.builder.ins()).store(array.flags, value, address, offset + slip);
        let value = self.widen(value);
        self.mix(value);

        let next = self.builder.ins().iadd_imm_s(array.counter, 1);
        let goes_on = self.builder.ins().icmp(IntCC::SignedLessThan, next, bound);
        (self.builder.ins()).brif(goes_on, body, &[next.into()], exit, &[]);
        self.builder.switch_to_block(exit);
    }

    /// The address and offset of the element `distance` past the counter's.
    fn element(&mut self, array: Array, distance: i64) -> (Value, i32) {
        let size = i64::from(array.element.bytes());
        // An index without a sign must not go below zero.
        let is_unsigned = self.type_of(array.counter) == I32 && !array.is_signed;
        let mut parts = [0; 3];
        parts[self
            .choices
            .below(3)
            .max(usize::from(is_unsigned && distance < 0))] = distance;
        let [in_index, in_address, in_offset] = parts;
        let mut index = array.counter;
        if in_index != 0 {
            index = self.builder.ins().iadd_imm_s(index, in_index);
        }
        index = match self.type_of(index) == I32 && array.is_signed {
            true => self.builder.ins().sextend(I64, index),
            false => self.widen(index),
        };
        let scaled = self.builder.ins().imul_imm_s(index, size);
        let mut address = self.builder.ins().iadd(array.base, scaled);
        if in_address != 0 {
            address = self.builder.ins().iadd_imm_s(address, in_address * size);
        }
        (address, (in_offset * size) as i32)
    }
}
