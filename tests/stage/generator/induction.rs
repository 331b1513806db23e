//! Multiples of counters that may wrap, and quotients beside their remainders.

use super::Generator;
#[cfg(cranelift_until = "133")]
use crate::support::version::ImmediateForms;
use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::types::{I32, I64};
use cranelift_codegen::ir::{InstBuilder, Type, Value};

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
        let [body, latch, exit] = self.blocks();
        let [counter, fuel] = [ty, I64].map(|ty| self.builder.append_block_param(body, ty));
        let first = [start.into(), self.constant(5).into()];
        if self.choices.one_in(3) {
            self.builder.ins().jump(body, &first);
        } else {
            let is_over = self.builder.ins().icmp(relation.complement(), start, bound);
            self.builder.ins().brif(is_over, exit, &[], body, &first);
        }
        self.builder.switch_to_block(body);
        for _ in 0..=self.choices.below(2) {
            self.mix_multiple(counter);
        }
        let fuel = self.builder.ins().iadd_imm_s(fuel, -1);
        self.branch(fuel, latch, exit);
        self.builder.switch_to_block(latch);
        let next = self.builder.ins().iadd_imm_s(counter, step);
        let goes_on = self.builder.ins().icmp(relation, next, bound);
        self.builder
            .ins()
            .brif(goes_on, body, &[next.into(), fuel.into()], exit, &[]);
        self.builder.switch_to_block(exit);
    }

    fn mix_multiple(&mut self, counter: Value) {
        let index = match self.choices.below(4) {
            _ if self.type_of(counter) == I64 => counter,
            0 => counter,
            1 => self.builder.ins().uextend(I64, counter),
            _ => self.builder.ins().sextend(I64, counter),
        };
        let mut value = match self.choices.one_in(3) {
            true => self.builder.ins().ishl_imm_s(index, 5),
            false => self.builder.ins().imul_imm_s(index, 40),
        };
        if self.type_of(value) == I64 && self.choices.one_in(2) {
            value = self.builder.ins().iadd(self.trips, value);
        }
        let value = self.widen(value);
        self.mix(value);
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
