//! Splits a division into a check that stays and a quotient that cannot trap.

use super::Editor;
use cranelift_codegen::ir::immediates::Imm64;
use cranelift_codegen::ir::{Inst, InstructionData, Opcode, TrapCode, Type, Value};

/// Emits instructions of one type in front of one place.
struct Emitter<'a, 'b> {
    editor: &'a mut Editor<'b>,
    ty: Type,
    before: Inst,
    origin: Inst,
    is_pinned: bool,
}

impl Emitter<'_, '_> {
    fn emit(&mut self, data: InstructionData) -> Inst {
        let inst = self.editor.insert(data, self.ty, self.before, self.origin);
        if self.is_pinned {
            self.editor.model.pinned.insert(inst);
        }
        inst
    }

    fn value(&mut self, data: InstructionData) -> Value {
        let inst = self.emit(data);
        self.editor.func.dfg.first_result(inst)
    }

    fn constant(&mut self, bits: u64) -> Value {
        self.value(InstructionData::UnaryImm {
            opcode: Opcode::Iconst,
            imm: Imm64::new(bits as i64),
        })
    }

    fn binary(&mut self, opcode: Opcode, args: [Value; 2]) -> Value {
        self.value(InstructionData::Binary { opcode, args })
    }

    /// A value that is zero exactly when `dividend` is the least integer and `divisor` is -1.
    fn overflow_test(&mut self, [dividend, divisor]: [Value; 2]) -> Value {
        let least = self.constant(1 << (self.ty.bits() - 1));
        let not_least = self.binary(Opcode::Bxor, [dividend, least]);
        let not_minus_one = self.value(InstructionData::Unary {
            opcode: Opcode::Bnot,
            arg: divisor,
        });
        self.binary(Opcode::Bor, [not_least, not_minus_one])
    }

    fn trap_if_zero(&mut self, arg: Value, code: TrapCode) {
        let opcode = Opcode::Trapz;
        self.emit(InstructionData::CondTrap { opcode, arg, code });
    }
}

impl Editor<'_> {
    /// Inserts a division that gives the true result wherever the real one would not trap.
    pub(super) fn insert_quotient(
        &mut self,
        opcode: Opcode,
        [dividend, divisor]: [Value; 2],
        before: Inst,
        origin: Inst,
        may_overflow: bool,
    ) -> Inst {
        let mut emitter = Emitter {
            ty: self.func.dfg.value_type(dividend),
            editor: self,
            before,
            origin,
            is_pinned: true,
        };
        let one = emitter.constant(1);
        let mut harmless = emitter.binary(Opcode::Umax, [divisor, one]);
        if may_overflow {
            let fits = emitter.overflow_test([dividend, divisor]);
            harmless = emitter.value(InstructionData::Ternary {
                opcode: Opcode::Select,
                args: [fits, harmless, one],
            });
        }
        let args = [dividend, harmless];
        emitter.emit(InstructionData::Binary { opcode, args })
    }

    /// Inserts in front of `division` the checks that trap as it would.
    pub(super) fn insert_checks(&mut self, division: Inst, may_overflow: bool) {
        let InstructionData::Binary { args, .. } = self.func.dfg.insts[division] else {
            return;
        };
        let mut emitter = Emitter {
            ty: self.func.dfg.value_type(args[0]),
            editor: self,
            before: division,
            origin: division,
            is_pinned: false,
        };
        emitter.trap_if_zero(args[1], TrapCode::INTEGER_DIVISION_BY_ZERO);
        if may_overflow {
            let fits = emitter.overflow_test(args);
            emitter.trap_if_zero(fits, TrapCode::INTEGER_OVERFLOW);
        }
    }
}
