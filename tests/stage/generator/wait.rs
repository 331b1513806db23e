//! Loops that end only when a second thread writes or protects a word. Their work has the same
//! effect however often it is repeated, so no result depends on when that happens.

use super::{Generator, variable};
#[cfg(cranelift_until = "133")]
use crate::support::version::ImmediateForms;
use crate::support::writer::{BELL_AT, FLAG_AT, PAGE_AT, POINTER_AT, POLLED_AREA, THANKS_AT};
use cranelift_codegen::ir::types::{I32, I64};
use cranelift_codegen::ir::{InstBuilder, JumpTableData, MemFlagsData, Value};

/// A word of the first area that only these loops use.
const SPILL_AT: i32 = 1024;

impl Generator<'_> {
    pub(super) fn wait(&mut self) {
        let [header, body, done] = self.blocks();
        self.signal(BELL_AT);
        let one = self.constant(1);
        let [previous, result] = [one; 2].map(|value| variable(&mut self.builder, value));
        self.jump(header, header);
        let mut busy = self.poll();
        for _ in 0..self.choices.below(6) {
            busy = self.pass_on(busy);
        }
        if self.choices.one_in(6) {
            let late = self.builder.use_var(previous);
            self.builder.def_var(previous, busy);
            busy = late;
        }
        match self.choices.below(8) {
            0 => {
                let code = self.trap_code();
                self.builder.ins().trapz(busy, code);
                self.jump(body, body);
            }
            1 => {
                let [on, off] = [body, done].map(|to| self.builder.func.dfg.block_call(to, &[]));
                let table = self
                    .builder
                    .create_jump_table(JumpTableData::new(on, &[off]));
                let ones = self.builder.ins().popcnt(busy);
                let index = self.narrow(I32, ones);
                self.builder.ins().br_table(index, table);
                self.builder.switch_to_block(body);
            }
            kind => {
                if kind == 2 {
                    self.builder.set_cold_block(done);
                }
                self.branch(busy, body, done);
            }
        }
        // A store that keeps Cranelift from merging the poll, until the slot becomes a value.
        if self.has_locals() && self.choices.one_in(2) {
            self.scribble();
        }
        // Work that would like the loop to be rotated or peeled.
        if !self.choices.one_in(3) {
            let value = self.pooled();
            self.builder.def_var(result, value);
        }
        self.jump(header, done);
        self.signal(THANKS_AT);
        let result = self.builder.use_var(result);
        self.mix(result);
    }

    /// For some inputs, a loop that reads a page until it is protected.
    pub(super) fn wait_for_fault(&mut self) {
        let operand = self.choices.pick(&self.operands);
        let operand = self.builder.use_var(operand);
        let low = self.builder.ins().band_imm_s(operand, 3);
        let [start, header, onward] = self.blocks();
        self.builder.ins().brif(low, onward, &[], start, &[]);
        self.builder.switch_to_block(start);
        self.signal(BELL_AT);
        self.jump(header, header);
        let flags = self.polled(MemFlagsData::new());
        let unused = self
            .builder
            .ins()
            .load(I64, flags, self.memory, PAGE_AT as i32);
        if self.choices.one_in(2) {
            self.builder.ins().ineg(unused);
        }
        self.jump(header, onward);
    }

    fn signal(&mut self, at: usize) {
        let flags = self.polled(MemFlagsData::trusted());
        self.builder
            .ins()
            .store(flags, self.trips, self.memory, at as i32);
    }

    /// The bell must end the reuse of every poll, also in Cranelift, so all have the one region.
    fn polled(&self, flags: MemFlagsData) -> MemFlagsData {
        flags.with_alias_region(self.region(POLLED_AREA))
    }

    /// A value that is zero once the other thread is done.
    fn poll(&mut self) -> Value {
        let flags = self
            .choices
            .pick(&[MemFlagsData::trusted(), MemFlagsData::new()]);
        let flags = self.polled(flags);
        if !self.choices.one_in(4) {
            return self
                .builder
                .ins()
                .load(I64, flags, self.memory, FLAG_AT as i32);
        }
        let offset = self
            .builder
            .ins()
            .load(I64, flags, self.memory, POINTER_AT as i32);
        let pointer = self.builder.ins().iadd(self.memory, offset);
        self.builder.ins().load(I64, flags, pointer, 0)
    }

    /// Another value that is zero exactly when `value` is.
    fn pass_on(&mut self, value: Value) -> Value {
        match self.choices.below(8) {
            0 | 1 => self.builder.ins().bswap(value),
            2 => self.builder.ins().imul_imm_s(value, 0x1234_5679),
            3 => self.builder.ins().rotl(value, self.trips),
            4 => {
                let divisor = self.builder.ins().bor_imm_s(value, 1);
                let ones = self.builder.ins().bmask(I64, value);
                self.builder.ins().udiv(ones, divisor)
            }
            5 => {
                let flags = MemFlagsData::trusted().with_alias_region(self.region(0));
                self.on_either_arm(value, |this, value| {
                    this.builder
                        .ins()
                        .store(flags, value, this.memory, SPILL_AT);
                    value
                });
                self.builder.ins().load(I64, flags, self.memory, SPILL_AT)
            }
            _ => self.on_either_arm(value, |_, value| value),
        }
    }

    /// Passes `value` on one arm and its negation on the other, each through `step`.
    fn on_either_arm(&mut self, value: Value, step: impl Fn(&mut Self, Value) -> Value) -> Value {
        let [then, otherwise] = self.blocks();
        let [join] = self.blocks_with_parameter();
        let negated = self.builder.ins().ineg(value);
        self.builder
            .ins()
            .brif(self.trips, then, &[], otherwise, &[]);
        for (arm, value) in [(then, value), (otherwise, negated)] {
            self.builder.switch_to_block(arm);
            let value = step(self, value);
            self.builder.ins().jump(join, &[value.into()]);
        }
        self.builder.switch_to_block(join);
        self.builder.block_params(join)[0]
    }
}
