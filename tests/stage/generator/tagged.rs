//! `can_move` loads through a pointer that is valid only behind a test, where an equal value is
//! known in front of the test.

use super::{Generator, variable};
#[cfg(cranelift_until = "133")]
use crate::support::version::ImmediateForms;
use crate::support::world::{AREAS, CONSTANT_AREA, PAYLOADS, PAYLOADS_AT};
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{InstBuilder, MemFlagsData, Value};

impl Generator<'_> {
    /// A tagged value whose payload is an offset only if the tag is set. Anyone may read the payload.
    pub(super) fn follow_tagged_payload(&mut self) {
        let operand = self.choices.pick(&self.operands);
        let operand = self.builder.use_var(operand);
        let tag = self.builder.ins().band_imm_s(operand, 8);
        let pair = PAYLOADS_AT + 16 * self.choices.below(PAYLOADS);
        let pair = self.in_memory(pair);
        let cell = self.builder.ins().iadd(pair, tag);
        let region = self.region(CONSTANT_AREA).filter(|_| self.states_region());
        let flags = MemFlagsData::trusted().with_alias_region(region);
        let peek = |this: &mut Self| {
            let payload = this.builder.ins().load(I64, flags, cell, 0);
            this.mix(payload);
        };
        let [then, otherwise, join] = self.blocks();
        let condition = self.condition();
        self.branch(condition, then, otherwise);
        peek(self);
        self.jump(join, otherwise);
        if !self.choices.one_in(4) {
            peek(self);
        }
        self.jump(join, join);
        if self.choices.one_in(4) {
            peek(self);
        }
        self.repeat(|this| {
            this.only_if(tag, false, |this| {
                let payload = this.builder.ins().load(I64, flags, cell, 0);
                let pointer = this.builder.ins().iadd(this.memory, payload);
                this.load_movably(pointer, CONSTANT_AREA);
            });
        });
    }

    /// A parameter that takes a pointer behind its test, or a fallback on an edge that may be folded.
    pub(super) fn follow_pointer_or_fallback(&mut self) {
        let area = self.choices.below(AREAS.len());
        let pointer = self.builder.use_var(self.pointers.nullable[area]);
        self.repeat(|this| {
            let [follow] = this.blocks_with_parameter();
            let [missing, join] = this.blocks();
            let fallback = this.in_memory(AREAS[area]);
            (this.builder.ins()).brif(pointer, follow, &[pointer.into()], missing, &[]);
            this.builder.switch_to_block(missing);
            let falls_back = match this.choices.below(4) {
                0 | 1 => this.constant(0),
                2 => this.constant(1),
                _ => this.condition(),
            };
            (this.builder.ins()).brif(falls_back, follow, &[fallback.into()], join, &[]);
            this.builder.switch_to_block(follow);
            this.load_movably(this.builder.block_params(follow)[0], area);
            this.jump(join, join);
        });
    }

    /// Loads with `can_move`, and does enough with the value to make a move worth while.
    fn load_movably(&mut self, pointer: Value, area: usize) {
        let mut flags = MemFlagsData::trusted()
            .with_can_move()
            .with_alias_region(self.region(area));
        if area == CONSTANT_AREA && !self.choices.one_in(3) {
            flags.set_readonly();
        }
        let loaded = self.builder.ins().load(I64, flags, pointer, 0);
        let square = self.builder.ins().imul(loaded, loaded);
        self.mix(square);
    }

    /// Runs `body` once more than the trip count.
    pub(super) fn repeat(&mut self, body: impl FnOnce(&mut Self)) {
        let [header, exit] = self.blocks();
        let left = variable(&mut self.builder, self.trips);
        self.jump(header, header);
        body(self);
        let count = self.count_down(left);
        self.builder.ins().brif(count, header, &[], exit, &[]);
        self.builder.switch_to_block(exit);
    }
}
