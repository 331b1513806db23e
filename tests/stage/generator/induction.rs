//! Multiples of counters that may wrap, the elements next to an index, and quotients beside their remainders.

use super::Generator;
#[cfg(cranelift_until = "133")]
use crate::support::version::ImmediateForms;
use crate::support::world::AREAS;
use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::types::{I8, I16, I32, I64};
use cranelift_codegen::ir::{InstBuilder, MemFlagsData, Type, Value};

/// The places where a 32-bit counter wraps, with its sign and without.
const WRAPS: [i64; 2] = [1 << 31, 0];

impl Generator<'_> {
    /// A number close to `wrap`, which is known at compile time or not.
    fn near(&mut self, ty: Type, wrap: i64) -> Value {
        let bits = wrap + self.choices.below(7) as i64 - 3;
        let mut value = self.constant(bits);
        if self.choices.one_in(2) {
            let unknown = self.any_value();
            let unknown = self.builder.ins().band_imm_s(unknown, 3);
            value = self.builder.ins().isub(value, unknown);
        }
        self.narrow(ty, value)
    }

    /// A loop on a counter of its own. A second counter ends it after a few trips in any case.
    pub(super) fn walk(&mut self) {
        let (ty, wrap) = (
            self.choices.pick(&[I32, I32, I64]),
            self.choices.pick(&WRAPS),
        );
        let (start, bound) = (self.near(ty, wrap), self.near(ty, wrap));
        let (step, relation) = match self.choices.below(6) {
            0 => (1, IntCC::SignedLessThan),
            1 => (1, IntCC::UnsignedLessThan),
            2 => (-1, IntCC::SignedGreaterThan),
            _ => (
                self.choices.pick(&[1, -1, 2]),
                self.choices.pick(IntCC::all()),
            ),
        };
        let bound = match ty == I32 && self.choices.one_in(3) {
            true => {
                let wide = self.builder.ins().sextend(I64, bound);
                self.builder
                    .ins()
                    .iadd_imm_s(wide, self.choices.pick(&[0, -1, 1, 2]))
            }
            false => bound,
        };
        let mut invariant = self.any_value();
        if self.choices.one_in(8) {
            let is_beyond =
                self.builder
                    .ins()
                    .icmp(IntCC::UnsignedGreaterThan, invariant, self.trips);
            invariant = self
                .builder
                .ins()
                .select_spectre_guard(is_beyond, self.trips, invariant);
        }
        let stride = self.choices.one_in(5).then(|| self.narrow(ty, invariant));
        let limits = [7, 0x103, -2].map(|mask| self.builder.ins().band_imm_s(invariant, mask));
        let [body, latch, exit] = self.blocks();
        let [counter, fuel] = [ty, I64].map(|ty| self.builder.append_block_param(body, ty));
        let first = [start.into(), self.constant(5).into()];
        if self.choices.one_in(3) {
            self.builder.ins().jump(body, &first);
        } else {
            let is_over = self.compare(relation.complement(), start, bound);
            self.builder.ins().brif(is_over, exit, &[], body, &first);
        }
        self.builder.switch_to_block(body);
        for _ in 0..=self.choices.below(2) {
            self.mix_multiple(counter, invariant);
        }
        if self.choices.one_in(2) {
            self.mix_elements(fuel);
        }
        if self.choices.one_in(3) {
            self.check_bounds(fuel, limits);
        }
        let fuel = self.builder.ins().iadd_imm_s(fuel, -1);
        self.branch(fuel, latch, exit);
        self.builder.switch_to_block(latch);
        let next = match stride {
            None => self.builder.ins().iadd_imm_s(counter, step),
            Some(stride) if step < 0 => self.builder.ins().isub(counter, stride),
            Some(stride) => self.builder.ins().iadd(stride, counter),
        };
        let goes_on = self.compare(relation, next, bound);
        self.builder
            .ins()
            .brif(goes_on, body, &[next.into(), fuel.into()], exit, &[]);
        self.builder.switch_to_block(exit);
    }

    /// Checks `index` against each limit in nearly the same way, with work or an effect in between.
    fn check_bounds(&mut self, index: Value, limits: [Value; 3]) {
        let (mut relation, mut code) = (self.choices.pick(IntCC::all()), self.trap_code());
        let (is_swapped, is_negated) = (self.choices.one_in(2), self.choices.one_in(2));
        for limit in limits {
            let [left, right] = if is_swapped {
                [limit, index]
            } else {
                [index, limit]
            };
            let holds = self.builder.ins().icmp(relation, left, right);
            match is_negated {
                true => self.builder.ins().trapz(holds, code),
                false => self.builder.ins().trapnz(holds, code),
            };
            match self.choices.below(10) {
                0 => self.store_field(),
                1 | 2 => self.load_field(),
                3 => code = self.trap_code(),
                4 => relation = self.choices.pick(IntCC::all()),
                _ => {}
            }
        }
    }

    /// As C compares an `int` with a `long`.
    fn compare(&mut self, relation: IntCC, mut counter: Value, bound: Value) -> Value {
        if self.type_of(counter) != self.type_of(bound) {
            counter = self.builder.ins().sextend(I64, counter);
        }
        self.builder.ins().icmp(relation, counter, bound)
    }

    fn mix_multiple(&mut self, counter: Value, invariant: Value) {
        let counter = match self.choices.one_in(8) {
            true => self.combine(counter, invariant),
            false => counter,
        };
        let mut value = match self.choices.below(4) {
            _ if self.type_of(counter) == I64 => counter,
            0 => counter,
            1 => self.builder.ins().uextend(I64, counter),
            _ => self.builder.ins().sextend(I64, counter),
        };
        for _ in 0..=self.choices.below(4) {
            value = self.combine(value, invariant);
        }
        let value = self.widen(value);
        self.mix(value);
    }

    fn combine(&mut self, value: Value, invariant: Value) -> Value {
        let invariant = self.narrow(self.type_of(value), invariant);
        let (choice, builder) = (self.choices.below(10), self.builder.ins());
        match choice {
            0 | 1 => builder.imul_imm_s(value, 40),
            2 => builder.imul(invariant, value),
            3 => builder.imul(value, invariant),
            4 => builder.ishl_imm_s(value, 5),
            5 => builder.iadd(invariant, value),
            6 => builder.isub(invariant, value),
            7 => builder.isub(value, invariant),
            8 => builder.iadd_imm_s(value, -1),
            _ => builder.imul(value, value),
        }
    }

    /// Loads narrow elements beside `index`, which is from 1 to 5, and only then extends them.
    fn mix_elements(&mut self, index: Value) {
        let base = self.in_memory(AREAS[0] + 16);
        let elements = [(); 2].map(|()| {
            let by = self.choices.pick(&[1, 2, -1]);
            let by = self.constant(by);
            let beside = match self.choices.one_in(2) {
                true => self.builder.ins().iadd(index, by),
                false => self.builder.ins().isub(index, by),
            };
            let scaled = self
                .builder
                .ins()
                .ishl_imm_s(beside, self.choices.below(4) as i64);
            let address = self.builder.ins().iadd(base, scaled);
            let flags = self
                .choices
                .pick(&[MemFlagsData::new(), MemFlagsData::new().with_notrap()]);
            let (flags, ty) = (
                self.in_first_area(flags),
                self.choices.pick(&[I8, I16, I32]),
            );
            self.builder
                .ins()
                .load(ty, flags, address, self.choices.pick(&[0, 3]))
        });
        for index in [0, 1, self.choices.below(2)] {
            let element = elements[index];
            let ty = if self.type_of(element) == I32 {
                I64
            } else {
                self.choices.pick(&[I32, I64])
            };
            let extended = match self.choices.one_in(2) {
                true => self.builder.ins().sextend(ty, element),
                false => self.builder.ins().uextend(ty, element),
            };
            let value = self.widen(extended);
            self.mix(value);
        }
    }

    pub(super) fn divide_both_ways(&mut self) {
        let ty = self.choices.pick(&[I64, I32]);
        let [dividend, divisor] = [(); 2].map(|()| {
            let value = self.any_value();
            self.narrow(ty, value)
        });
        let (mut is_signed, mut is_remainder) = (self.choices.one_in(2), self.choices.one_in(2));
        for _ in 0..2 {
            let builder = self.builder.ins();
            let value = match (is_signed, is_remainder) {
                (true, true) => builder.srem(dividend, divisor),
                (true, false) => builder.sdiv(dividend, divisor),
                (false, true) => builder.urem(dividend, divisor),
                (false, false) => builder.udiv(dividend, divisor),
            };
            let value = self.widen(value);
            self.mix(value);
            self.store_field();
            is_signed ^= self.choices.one_in(6);
            is_remainder = !is_remainder;
        }
    }
}
