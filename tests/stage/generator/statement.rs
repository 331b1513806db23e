//! Lists of statements, and the statements that do not branch.

use super::{Generator, OPERANDS, variable};
#[cfg(cranelift_until = "133")]
use crate::support::version::ImmediateForms;
use crate::support::world::{AREAS, THROW};
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{AtomicRmwOp, InstBuilder, MemFlagsData, TrapCode, Value, ValueLabel};

const DEEPEST: usize = 3;

type Statement<'a> = fn(&mut Generator<'a>);

impl<'a> Generator<'a> {
    const STRAIGHT: [(usize, Statement<'a>); 17] = [
        (3, Self::walk),
        (2, Self::recurrence),
        (2, Self::divide_both_ways),
        (22, Self::use_local),
        (7, Self::load_field),
        (7, Self::store_field),
        (2, Self::check_bound),
        (1, Self::call_reader),
        (40, Self::consume),
        (7, Self::assign),
        (9, Self::store_something),
        (3, Self::call),
        (5, Self::check),
        (3, Self::neighbours),
        (1, Self::discard),
        (1, Self::synchronise),
        (1, Self::repoint),
    ];

    const BRANCHING: [(usize, Statement<'a>); 19] = [
        (4, Self::repeat_test),
        (4, Self::short_circuit),
        (10, Self::if_else),
        (8, Self::rarely),
        (8, Self::while_loop),
        (7, Self::do_loop),
        (3, Self::switch),
        (2, Self::branch_twice),
        (2, Self::tangle),
        (3, Self::leave),
        (3, Self::try_call),
        (5, Self::guard),
        (2, Self::copy_checked_pointer),
        (1, Self::follow_checked_pointer),
        (4, Self::store_then_load),
        (3, Self::follow_tagged_payload),
        (3, Self::follow_pointer_or_fallback),
        (5, Self::wait),
        (1, Self::wait_for_fault),
    ];

    /// Up to `most` statements, and seldom none.
    pub(super) fn statements(&mut self, most: usize) {
        self.depth += 1;
        for emitted in 0..most {
            let start = self.choices.position();
            let odds = if emitted == 0 || self.depth == 1 {
                24
            } else {
                3
            };
            if self.choices.below(odds) == 0 || (self.statements_left == 0 && emitted > 0) {
                break;
            }
            self.statements_left = self.statements_left.saturating_sub(1);
            let may_nest = self.depth <= DEEPEST && self.statements_left > 0;
            let statement = match may_nest && self.choices.one_in(self.depth + 1) {
                true => self.choices.weighted(&Self::BRANCHING),
                false => self.choices.weighted(&Self::STRAIGHT),
            };
            statement(self);
            self.choices.close_span(start);
        }
        self.depth -= 1;
    }

    pub(super) fn mix(&mut self, value: Value) {
        let sum = self.builder.use_var(self.sum);
        let turned = self.builder.ins().rotl_imm_s(sum, 7);
        let sum = self.builder.ins().iadd(turned, value);
        self.builder
            .set_val_label(value, ValueLabel::from_u32(value.as_u32() % 3));
        self.builder.def_var(self.sum, sum);
    }

    pub(super) fn consume(&mut self) {
        let value = self.pooled();
        self.mix(value);
    }

    /// An unused value, whose traps must still fire.
    fn discard(&mut self) {
        self.pooled();
    }

    /// `f(i)` and `f(i + 1)`, so that one iteration can serve the next.
    fn neighbours(&mut self) {
        let term = self.choices.pick(&self.pool);
        let first = self.emit(&term);
        self.mix(first);
        let (counter, operand) = (self.counter, self.operands[self.choices.below(OPERANDS)]);
        let [next_counter, next_operand] = [counter, operand].map(|variable| {
            let value = self.builder.use_var(variable);
            self.builder.ins().iadd_imm_s(value, 1)
        });
        self.counter = variable(&mut self.builder, next_counter);
        self.builder.def_var(operand, next_operand);
        let second = self.emit(&term);
        self.mix(second);
        self.counter = counter;
    }

    pub(super) fn any_value(&mut self) -> Value {
        let operand = self.choices.pick(&self.operands);
        match self.choices.below(5) {
            0 => self.builder.use_var(operand),
            1 => self.builder.use_var(self.sum),
            2 => self.pooled(),
            3 => self.builder.use_var(self.counter),
            _ => {
                let value = self.builder.use_var(operand);
                self.builder.ins().iadd_imm_s(value, 3)
            }
        }
    }

    pub(super) fn assign(&mut self) {
        let (value, operand) = (self.any_value(), self.choices.pick(&self.operands));
        self.builder.def_var(operand, value);
    }

    pub(super) fn store_something(&mut self) {
        let (value, access) = (self.any_value(), self.writable_access());
        self.store(value, &access);
    }

    fn repoint(&mut self) {
        let area = self.choices.below(AREAS.len());
        self.reset_nullable(area);
    }

    pub(super) fn call(&mut self) {
        let argument = self.any_value();
        self.call_with(argument);
    }

    pub(super) fn call_with(&mut self, argument: Value) {
        let (signature, args) = (self.callback_signature, [self.memory, argument]);
        let call = match self.choices.one_in(3) {
            true => self.builder.ins().call(self.callback_by_name, &args),
            false => self
                .builder
                .ins()
                .call_indirect(signature, self.callback, &args),
        };
        self.add_stack_map(call);
        self.mix(self.builder.inst_results(call)[0]);
    }

    /// An argument that makes the callback throw, unless `condition` holds.
    pub(super) fn throw_unless(&mut self, condition: Value) -> Value {
        let (sum, throw) = (self.builder.use_var(self.sum), self.constant(THROW as i64));
        self.builder.ins().select(condition, sum, throw)
    }

    pub(super) fn trap_code(&mut self) -> TrapCode {
        TrapCode::unwrap_user(self.choices.pick(&[1, 1, 1, 2]))
    }

    fn check(&mut self) {
        let (value, code) = (self.any_value(), self.trap_code());
        if self.choices.one_in(2) {
            let low = self.builder.ins().band_imm_s(value, 7);
            let failed = self.builder.ins().icmp_imm_s(IntCC::Equal, low, 5);
            self.builder.ins().trapnz(failed, code);
        } else {
            self.builder.ins().trapz(value, code);
        }
    }

    fn synchronise(&mut self) {
        let (flags, address) = (MemFlagsData::trusted(), self.memory);
        let sum = self.builder.use_var(self.sum);
        match self.choices.below(4) {
            0 => _ = self.builder.ins().fence(),
            1 => _ = self.builder.ins().atomic_store(flags, sum, address),
            2 => _ = self.builder.ins().sequence_point(),
            _ => {
                let old = self
                    .builder
                    .ins()
                    .atomic_rmw(I64, flags, AtomicRmwOp::Add, address, sum);
                self.mix(old);
            }
        }
    }
}
