//! Work whose answer is already known: repeated tests, implied checks, overwritten stores, accesses
//! that nearly meet, symbols that are declared twice, and calls that write nothing.

use super::Generator;
#[cfg(cranelift_until = "133")]
use crate::support::version::ImmediateForms;
use crate::support::world::{AREAS, PURE, READING, SYMBOL};
use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::types::{F64, I8, I16, I32, I64};
use cranelift_codegen::ir::{
    ExtFuncData, ExternalName, GlobalValueData, InstBuilder, MemFlagsData, Value,
};

/// Where the words start that these statements use.
pub(super) const RECORD_AT: usize = AREAS[0] + 3072;

impl Generator<'_> {
    /// A comparison of few operands, so that one often decides another.
    fn comparison(&mut self) -> Value {
        let operand = self
            .choices
            .pick(&[self.operands[0], self.operands[2], self.counter]);
        let mut sides = [
            self.builder.use_var(operand),
            match self.choices.below(5) {
                0 | 1 => self.trips,
                bound => self.constant([0, 2, -1][bound - 2]),
            },
        ];
        if self.choices.one_in(4) {
            sides.reverse();
        }
        let holds = self
            .builder
            .ins()
            .icmp(self.choices.pick(IntCC::all()), sides[0], sides[1]);
        self.wrapped(holds)
    }

    /// The layers that front ends put around a truth value.
    fn wrapped(&mut self, truth: Value) -> Value {
        match self.choices.below(6) {
            0 => self.builder.ins().icmp_imm_s(
                self.choices.pick(&[IntCC::Equal, IntCC::NotEqual]),
                truth,
                0,
            ),
            1 => self.widen(truth),
            2 => {
                let [then, otherwise] = self
                    .choices
                    .pick(&[[1, 0], [0, 1], [2, 1]])
                    .map(|bits| self.constant(bits));
                self.builder.ins().select(truth, then, otherwise)
            }
            _ => truth,
        }
    }

    /// Tests in a row, each of which may decide the next.
    pub(super) fn repeat_test(&mut self) {
        let mut condition = self.comparison();
        for _ in 0..2 + self.choices.below(2) {
            self.only_if(condition, false, |this| this.statements(1));
            condition = match self.choices.one_in(2) {
                true => self.comparison(),
                false => self.wrapped(condition),
            };
        }
    }

    /// `if (x && y)`, with its value merged and tested again.
    pub(super) fn short_circuit(&mut self) {
        let ([second], [join]) = (self.blocks(), self.blocks_with_parameter());
        let (first, short) = (self.condition(), self.choices.below(2) as i64);
        let short = self.constant(short);
        self.builder
            .ins()
            .brif(first, second, &[], join, &[short.into()]);
        self.builder.switch_to_block(second);
        let last = self.comparison();
        let last = self.widen(last);
        self.builder.ins().jump(join, &[last.into()]);
        self.builder.switch_to_block(join);
        if self.choices.one_in(3) {
            self.consume();
        }
        let condition = self.wrapped(self.builder.block_params(join)[0]);
        self.only_if(condition, false, |this| this.statements(2));
    }

    /// A check that mostly passes, as one of an index does.
    pub(super) fn check_bound(&mut self) {
        let (index, code) = (self.builder.use_var(self.counter), self.trap_code());
        let bound = match self.choices.below(4) {
            0 | 1 => self.trips,
            bound => self.constant(bound as i64),
        };
        let relation = self.choices.pick(&[
            IntCC::UnsignedLessThan,
            IntCC::UnsignedLessThanOrEqual,
            IntCC::SignedLessThanOrEqual,
        ]);
        if self.choices.one_in(2) {
            let fails = self.builder.ins().icmp(relation.complement(), index, bound);
            self.builder.ins().trapnz(fails, code);
        } else {
            let passes = self.builder.ins().icmp(relation, index, bound);
            self.builder.ins().trapz(passes, code);
        }
    }

    /// An address in a record, reached in one of several ways that may or may not meet.
    fn field(&mut self) -> (MemFlagsData, Value, i32) {
        let counter = self.builder.use_var(self.counter);
        let (base, start) = match self.choices.one_in(4) {
            true => (self.symbol(), 64),
            false => (self.memory, RECORD_AT as i32),
        };
        let index = match self.choices.below(8) {
            0 => {
                let value = self.any_value();
                self.builder.ins().band_imm_s(value, 3)
            }
            1 => counter,
            2 => {
                let narrow = self.narrow(I32, counter);
                let narrow = self
                    .builder
                    .ins()
                    .iadd_imm_s(narrow, self.choices.below(2) as i64);
                self.builder.ins().sextend(I64, narrow)
            }
            _ => self.constant(0),
        };
        let scaled = self.builder.ins().ishl_imm_s(index, 3);
        let address = self.builder.ins().iadd(base, scaled);
        let flags = self.choices.pick(&[
            MemFlagsData::new().with_notrap(),
            MemFlagsData::new().with_notrap(),
            MemFlagsData::new(),
        ]);
        let offset = self.choices.pick(&[0, 0, 8, 8, 16, 4, 1, -8, 32]);
        (self.in_first_area(flags), address, start + offset)
    }

    /// As a module declares it: anew for each mention.
    fn symbol(&mut self) -> Value {
        let symbol = self.builder.create_global_value(GlobalValueData::Symbol {
            name: ExternalName::testcase(SYMBOL),
            offset: 0.into(),
            colocated: false,
            tls: false,
        });
        self.builder.ins().symbol_value(I64, symbol)
    }

    pub(super) fn load_field(&mut self) {
        let (flags, address, offset) = self.field();
        let builder = self.builder.ins();
        let value = match self.choices.below(8) {
            0 => builder.sload32(flags, address, offset),
            1 => builder.uload8(I64, flags, address, offset),
            kind => builder.load(
                [I32, I16, F64, I64, I64, I64][kind - 2],
                flags,
                address,
                offset,
            ),
        };
        let bits = self.bitcast(self.type_of(value).as_int(), value);
        let value = self.widen(bits);
        self.mix(value);
    }

    pub(super) fn store_field(&mut self) {
        let (flags, address, offset) = self.field();
        let kind = self.choices.below(8);
        for turn in 0..=self.choices.below(2) {
            if turn > 0 && self.choices.one_in(2) {
                self.leave();
            }
            let value = self.any_value();
            let value = match kind {
                0 => self.narrow(I8, value),
                1 => self.bitcast(F64, value),
                _ => value,
            };
            match kind {
                2 => self.builder.ins().istore32(flags, value, address, offset),
                _ => self.builder.ins().store(flags, value, address, offset),
            };
        }
    }

    /// A call that the options may promise to be pure, or to write nothing.
    pub(super) fn call_helper(&mut self, argument: Value, is_pure: bool) -> Value {
        let (name, kind) = if is_pure { PURE } else { READING };
        let callee = self.builder.import_function(ExtFuncData {
            name: ExternalName::testcase(name),
            signature: self.callback_signature,
            colocated: false,
            patchable: false,
        });
        let (first, kind) = (
            if is_pure { argument } else { self.memory },
            self.constant(kind as i64),
        );
        let call = self.builder.ins().call(callee, &[first, kind]);
        self.builder.inst_results(call)[0]
    }

    pub(super) fn call_reader(&mut self) {
        let value = self.call_helper(self.memory, false);
        self.mix(value);
    }
}
