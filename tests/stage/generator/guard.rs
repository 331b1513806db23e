//! Loads that are safe only because of a check, placed where they tempt the stage to lift them.

use super::{Generator, variable};
#[cfg(cranelift_until = "133")]
use crate::support::version::ImmediateForms;
use crate::support::world::AREAS;
use cranelift_codegen::ir::{InstBuilder, Value};
use cranelift_frontend::Variable;
use std::mem;

impl Generator<'_> {
    /// Checks a nullable pointer, in one of the ways that make `notrap` true, and loads through it.
    pub(super) fn guard(&mut self) {
        let area = self.choices.below(AREAS.len());
        let pointer = self.builder.use_var(self.pointers.nullable[area]);
        let load = self.draw_pointer_load(area, false);
        let body = |this: &mut Self| {
            let outer = mem::replace(&mut this.pointers.in_guard[area], true);
            this.pool.push(load.clone());
            let loaded = this.emit(&load);
            this.mix(loaded);
            this.statements(2);
            this.pointers.in_guard[area] = outer;
            // Outside the guard the load traps a quarter of the time, which ends a run early.
            if !this.choices.one_in(4) {
                this.pool.pop();
            }
        };
        let guarded = |this: &mut Self| match this.choices.below(4) {
            0 => this.only_if(pointer, false, body),
            kind => {
                this.stop_unless(pointer, kind);
                body(this);
            }
        };
        // One arm that has the load already, or a loop, is what tempts the stage to lift it.
        match self.choices.below(3) {
            0 => guarded(self),
            1 => self.repeat(guarded),
            _ => {
                self.only_if(pointer, false, body);
                guarded(self);
            }
        }
    }

    /// Goes on only if `pointer` is not null; otherwise traps, throws or never ends.
    fn stop_unless(&mut self, pointer: Value, kind: usize) {
        match kind {
            1 => {
                let code = self.trap_code();
                self.builder.ins().trapz(pointer, code);
            }
            2 => {
                let argument = self.throw_unless(pointer);
                self.call_with(argument);
            }
            _ => {
                let [spin, onward] = self.blocks();
                self.jump(spin, spin);
                self.branch(pointer, onward, spin);
            }
        }
    }

    /// `q = p ? p : start`, and a load through `q`, where `can_move` is true of `q` but not of `p`.
    pub(super) fn copy_checked_pointer(&mut self) {
        let area = self.choices.below(AREAS.len());
        let (checked, load) = (
            self.pointers.checked[area],
            self.draw_pointer_load(area, true),
        );
        let pointer = self.builder.use_var(self.pointers.nullable[area]);
        self.only_if(pointer, false, |this| {
            this.builder.def_var(checked, pointer)
        });
        let loaded = self.emit(&load);
        self.mix(loaded);
        self.pool.push(load);
    }

    /// A loop that loads through `q`, and goes round again with `q = p` only if `p` is not null.
    pub(super) fn follow_checked_pointer(&mut self) {
        let area = self.choices.below(AREAS.len());
        let (checked, load) = (
            self.pointers.checked[area],
            self.draw_pointer_load(area, true),
        );
        let pointer = self.builder.use_var(self.pointers.nullable[area]);
        let (outer, left) = (
            self.builder.use_var(checked),
            variable(&mut self.builder, self.trips),
        );
        let [header, body, exit] = self.blocks();
        self.jump(header, header);
        let loaded = self.emit(&load);
        self.mix(loaded);
        let count = self.count_down(left);
        self.branch(count, body, exit);
        self.consume();
        self.builder.def_var(checked, pointer);
        self.builder.ins().brif(pointer, header, &[], exit, &[]);
        self.builder.switch_to_block(exit);
        self.builder.def_var(checked, outer);
    }

    /// Decrements `left`, and gives its old value.
    pub(super) fn count_down(&mut self, left: Variable) -> Value {
        let count = self.builder.use_var(left);
        let less = self.builder.ins().iadd_imm_s(count, -1);
        self.builder.def_var(left, less);
        count
    }
}
