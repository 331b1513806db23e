//! The statements that branch. Every loop is bounded.

use super::{Generator, variable};
#[cfg(cranelift_until = "133")]
use crate::support::version::ImmediateForms;
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I32, I64};
use cranelift_codegen::ir::{
    Block, BlockArg, ExceptionTableData, ExceptionTableItem, ExceptionTag, InstBuilder,
    JumpTableData, Value,
};
use std::mem;

impl Generator<'_> {
    pub(super) fn blocks<const N: usize>(&mut self) -> [Block; N] {
        std::array::from_fn(|_| self.builder.create_block())
    }

    pub(super) fn jump(&mut self, target: Block, next: Block) {
        self.builder.ins().jump(target, &[]);
        self.builder.switch_to_block(next);
    }

    /// Branches, and goes on in the first target.
    pub(super) fn branch(&mut self, condition: Value, then: Block, otherwise: Block) {
        self.builder
            .ins()
            .brif(condition, then, &[], otherwise, &[]);
        self.builder.switch_to_block(then);
    }

    pub(super) fn condition(&mut self) -> Value {
        let value = self.any_value();
        let mask = self.choices.pick(&[1, 2, 3, 0x10]);
        self.builder.ins().band_imm_s(value, mask)
    }

    pub(super) fn only_if(&mut self, condition: Value, cold: bool, body: impl FnOnce(&mut Self)) {
        let [then, join] = self.blocks();
        if cold {
            self.builder.set_cold_block(then);
        }
        self.branch(condition, then, join);
        body(self);
        self.jump(join, join);
    }

    pub(super) fn if_else(&mut self) {
        let condition = self.condition();
        if !self.choices.one_in(2) {
            return self.only_if(condition, false, |this| this.statements(3));
        }
        let [then, otherwise, join] = self.blocks();
        self.branch(condition, then, otherwise);
        self.statements(3);
        self.jump(join, otherwise);
        self.statements(3);
        self.jump(join, join);
    }

    /// A cold block that changes an operand, may write memory, or alone needs some work.
    pub(super) fn rarely(&mut self) {
        let bodies = [
            Self::assign,
            Self::call,
            Self::consume,
            Self::store_something,
        ];
        let (condition, body) = (self.condition(), self.choices.pick(&bodies));
        let early = self.choices.one_in(3).then(|| self.pooled());
        self.only_if(condition, true, |this| {
            body(this);
            if let Some(value) = early {
                this.mix(value);
            }
        });
    }

    pub(super) fn while_loop(&mut self) {
        self.counted_loop(true);
    }

    pub(super) fn do_loop(&mut self) {
        self.counted_loop(false);
    }

    fn counted_loop(&mut self, top_tested: bool) {
        let [header, body, latch, exit] = self.blocks();
        let zero = self.constant(0);
        let outer = mem::replace(&mut self.counter, variable(&mut self.builder, zero));
        let bound = if self.choices.one_in(4) {
            self.constant(2)
        } else {
            self.trips
        };
        let unfinished = |this: &mut Self| {
            let counter = this.builder.use_var(this.counter);
            this.builder
                .ins()
                .icmp(IntCC::UnsignedLessThan, counter, bound)
        };
        self.jump(header, header);
        if top_tested {
            if self.choices.one_in(4) {
                self.statements(1);
            }
            let condition = unfinished(self);
            self.branch(condition, body, exit);
        }
        self.loops.push([latch, exit]);
        self.statements(if self.depth == 0 { 6 } else { 4 });
        if self.choices.one_in(2) {
            self.consume();
        }
        self.jump(latch, latch);
        let counter = self.builder.use_var(self.counter);
        let next = self.builder.ins().iadd_imm_s(counter, 1);
        self.builder.def_var(self.counter, next);
        if top_tested {
            self.jump(header, exit);
        } else {
            let condition = unfinished(self);
            self.builder.ins().brif(condition, header, &[], exit, &[]);
            self.builder.switch_to_block(exit);
        }
        self.loops.pop();
        self.counter = outer;
    }

    /// `break`, `continue`, `return` or a trap, under a condition.
    pub(super) fn leave(&mut self) {
        let [away, stay] = self.blocks();
        let condition = self.condition();
        self.builder.ins().brif(condition, stay, &[], away, &[]);
        self.builder.switch_to_block(away);
        let (sum, code) = (self.builder.use_var(self.sum), self.trap_code());
        match self.choices.below(4) {
            0 | 1 if !self.loops.is_empty() => {
                let target = self.choices.pick(self.loops.as_flattened());
                self.builder.ins().jump(target, &[])
            }
            3 => self.builder.ins().trap(code),
            _ => self.builder.ins().return_(&[sum]),
        };
        self.builder.switch_to_block(stay);
    }

    /// Goes on in `block`, whose one parameter becomes an operand.
    fn enter_assigning(&mut self, block: Block) {
        self.builder.switch_to_block(block);
        let (operand, value) = (
            self.choices.pick(&self.operands),
            self.builder.block_params(block)[0],
        );
        self.builder.def_var(operand, value);
    }

    pub(super) fn blocks_with_parameter<const N: usize>(&mut self) -> [Block; N] {
        let blocks = self.blocks();
        for block in blocks {
            self.builder.append_block_param(block, I64);
        }
        blocks
    }

    pub(super) fn branch_twice(&mut self) {
        let [join] = self.blocks_with_parameter();
        let [x, y] = [(); 2].map(|()| [BlockArg::Value(self.any_value())]);
        let condition = self.condition();
        self.builder.ins().brif(condition, join, &x, join, &y);
        self.enter_assigning(join);
    }

    /// A table that repeats its targets, with different arguments, and names the join too.
    pub(super) fn switch(&mut self) {
        let [first, second] = self.blocks();
        let [third] = self.blocks_with_parameter();
        let [join] = self.blocks();
        let entries = [(); 5].map(|()| self.choices.pick(&[first, second, third, third, join]));
        let calls = entries.map(|target| {
            let argument = (target == third).then(|| BlockArg::Value(self.any_value()));
            self.builder.func.dfg.block_call(target, &argument)
        });
        let table = self
            .builder
            .create_jump_table(JumpTableData::new(calls[0], &calls[1..]));
        let value = self.any_value();
        let index = self.builder.ins().urem_imm_u(value, 5);
        let index = self.narrow(I32, index);
        self.builder.ins().br_table(index, table);
        for arm in [first, second, third] {
            match arm == third {
                true => self.enter_assigning(arm),
                false => self.builder.switch_to_block(arm),
            }
            self.statements(2);
            self.builder.ins().jump(join, &[]);
        }
        self.builder.switch_to_block(join);
    }

    /// Three blocks that jump among each other and are entered at two: irreducible flow.
    pub(super) fn tangle(&mut self) {
        let (nodes, [exit]) = (self.blocks::<3>(), self.blocks());
        let fuel = variable(&mut self.builder, self.trips);
        let condition = self.condition();
        self.builder
            .ins()
            .brif(condition, nodes[0], &[], nodes[1], &[]);
        for node in nodes {
            self.builder.switch_to_block(node);
            self.statements(2);
            let (left, [onward]) = (self.count_down(fuel), self.blocks());
            self.branch(left, onward, exit);

            let (condition, [x, y]) = (
                self.condition(),
                [(); 2].map(|()| self.choices.pick(&nodes)),
            );
            self.builder.ins().brif(condition, x, &[], y, &[]);
        }
        self.builder.switch_to_block(exit);
    }

    pub(super) fn try_call(&mut self) {
        let condition = self.condition();
        let args = [self.memory, self.throw_unless(condition)];
        let [normal, tagged, join] = self.blocks_with_parameter();
        let passed = BlockArg::Value(self.any_value());
        let (returned, thrown) = (BlockArg::TryCallRet(0), BlockArg::TryCallExn(0));
        let on_return = self
            .choices
            .pick(&[(normal, returned), (join, returned), (join, passed)]);
        let on_other = self
            .choices
            .pick(&[(join, thrown), (join, passed), (tagged, passed)]);
        let dfg = &mut self.builder.func.dfg;
        let [on_return, on_tag, on_other] = [on_return, (tagged, thrown), on_other]
            .map(|(target, argument)| dfg.block_call(target, &[argument]));
        let mut handlers = vec![ExceptionTableItem::Tag(ExceptionTag::from_u32(1), on_tag)];
        if !self.choices.one_in(4) {
            handlers.push(ExceptionTableItem::Default(on_other));
        }
        if self.choices.one_in(4) {
            handlers.insert(0, ExceptionTableItem::Context(args[1]));
        }
        let table = ExceptionTableData::new(self.callback_signature, on_return, handlers);
        let table = dfg.exception_tables.push(table);
        let call = match self.choices.one_in(3) {
            true => self
                .builder
                .ins()
                .try_call(self.callback_by_name, &args, table),
            false => self
                .builder
                .ins()
                .try_call_indirect(self.callback, &args, table),
        };
        self.add_stack_map(call);
        for arm in [normal, tagged] {
            self.builder.switch_to_block(arm);
            self.statements(2);
            let value = self.builder.block_params(arm)[0];
            self.builder.ins().jump(join, &[value.into()]);
        }
        self.builder.switch_to_block(join);
        match self.choices.one_in(3) {
            true => self.enter_assigning(join),
            false => self.mix(self.builder.block_params(join)[0]),
        }
    }

    /// A load after a join, of what one arm has stored.
    pub(super) fn store_then_load(&mut self) {
        let (condition, access) = (self.condition(), self.writable_access());
        let [then, otherwise, join] = self.blocks();
        self.branch(condition, then, otherwise);
        let value = self.any_value();
        self.store(value, &access);
        self.jump(join, otherwise);
        self.statements(1);
        self.jump(join, join);
        let loaded = self.load(&access);
        self.mix(loaded);
    }
}
