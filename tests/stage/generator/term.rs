//! Recipes for 64-bit values, which are drawn once and emitted many times.

use super::access::Access;
use super::{Generator, OPERANDS};
#[cfg(cranelift_until = "133")]
use crate::support::version::ImmediateForms;
use cranelift_codegen::ir::condcodes::{CondCode, FloatCC, IntCC};
use cranelift_codegen::ir::types::{F32, F64, I8, I8X16, I16, I16X8, I32, I32X4, I64, I64X2};
use cranelift_codegen::ir::{Endianness, InstBuilder, MemFlagsData, Opcode, TrapCode, Type, Value};
use std::rc::Rc;

pub enum Term {
    Operand(usize),
    Counter,
    Constant(i64),
    Load(Access),
    Operation(Operation, Rc<Term>, Rc<Term>),
}

#[derive(Clone, Copy)]
pub enum Operation {
    /// The square root of the sample cases, which is dear enough to move anywhere.
    Root,
    Binary(Opcode, Type),
    Unary(Opcode, Type),
    Select(IntCC),
    /// An instruction with two results, and which of them to use.
    Overflow(Opcode, Type, Results),
    WideProduct,
    PureCall,
    CheckedAdd,
    /// An operation on floats, and how to get an integer back.
    Float(Opcode, Type, Opcode),
    Vector(Opcode, Type),
}

#[derive(Clone, Copy)]
pub enum Results {
    Value,
    Flag,
    Both,
}

const WIDTHS: [Type; 6] = [I64, I64, I64, I32, I16, I8];
const CONSTANTS: [i64; 9] = [1, 3, 7, 0, -1, 2, 1000, i64::MIN, 0x1234_5678_9abc];

impl Generator<'_> {
    pub(super) fn draw_term(&mut self, depth: usize) -> Rc<Term> {
        Rc::new(match self.choices.below(if depth == 0 { 10 } else { 14 }) {
            0..=5 => Term::Operand(self.choices.below(OPERANDS)),
            6 => Term::Counter,
            7 => Term::Constant(self.choices.pick(&CONSTANTS)),
            8 | 9 => Term::Load(self.draw_access(depth)),
            10 if !self.pool.is_empty() => return self.pool[0].clone(),
            _ => return self.draw_operation(depth),
        })
    }

    pub(super) fn draw_operation(&mut self, depth: usize) -> Rc<Term> {
        use Opcode::*;
        let choices = &mut *self.choices;
        let width = choices.pick(&WIDTHS);
        let operation = match choices.below(24) {
            0..=2 => Operation::Root,
            3..=7 => return Rc::new(Term::Load(self.draw_access(depth))),
            8..=12 => Operation::Binary(choices.pick(&[Udiv, Urem, Sdiv, Srem]), width),
            13..=15 => {
                let opcodes = [
                    Imul, Imul, Iadd, Isub, Bxor, Bor, Ishl, Sshr, Rotl, Umax, Smin,
                ];
                Operation::Binary(choices.pick(&opcodes), width)
            }
            16 => Operation::Unary(choices.pick(&[Popcnt, Clz, Ctz, Bitrev, Ineg, Bnot]), width),
            17 => Operation::Select(choices.pick(IntCC::all())),
            18 => Operation::Overflow(
                choices.pick(&[UmulOverflow, SmulOverflow, UaddOverflow, SsubOverflow]),
                width,
                choices.pick(&[Results::Value, Results::Flag, Results::Both]),
            ),
            19 => choices.pick(&[
                Operation::WideProduct,
                Operation::CheckedAdd,
                Operation::PureCall,
            ]),
            20..=22 => Operation::Float(
                choices.pick(&[Fdiv, Fmul, Fadd, Fsub]),
                choices.pick(&[F64, F32]),
                choices.pick(&[FcvtToSintSat, FcvtToSint, FcvtToUint, Fcmp]),
            ),
            _ => Operation::Vector(
                choices.pick(&[Iadd, Isub, Umax, Smin]),
                choices.pick(&[I64X2, I32X4, I16X8, I8X16]),
            ),
        };
        let (left, right) = (self.draw_term(depth - 1), self.draw_term(depth - 1));
        Rc::new(Term::Operation(operation, left, right))
    }

    /// Emits one of the pool's terms.
    pub(super) fn pooled(&mut self) -> Value {
        let term = self.choices.pick(&self.pool);
        self.emit(&term)
    }

    pub(super) fn emit(&mut self, term: &Term) -> Value {
        match term {
            Term::Operand(index) => self.builder.use_var(self.operands[*index]),
            Term::Counter => self.builder.use_var(self.counter),
            Term::Constant(value) => self.constant(*value),
            Term::Load(access) => self.load(access),
            Term::Operation(operation, left, right) => {
                let (left, right) = (self.emit(left), self.emit(right));
                self.operate(*operation, left, right)
            }
        }
    }

    fn operate(&mut self, operation: Operation, x: Value, y: Value) -> Value {
        match operation {
            Operation::Root => {
                let positive = self.builder.ins().band_imm_s(x, i64::MAX);
                let float = self.builder.ins().fcvt_from_sint(F64, positive);
                let root = self.builder.ins().sqrt(float);
                self.bitcast(I64, root)
            }
            Operation::Binary(opcode, ty) => {
                let (x, y) = (self.narrow(ty, x), self.narrow(ty, y));
                let result = self.binary(opcode, x, y)[0];
                self.widen(result)
            }
            Operation::Unary(opcode, ty) => {
                let x = self.narrow(ty, x);
                let result = self.unary(opcode, ty, x);
                self.widen(result)
            }
            Operation::Select(condition) => {
                let holds = self.builder.ins().icmp(condition.complement(), x, y);
                let other = self.builder.ins().imul(x, y);
                self.builder.ins().select(holds, x, other)
            }
            Operation::Overflow(opcode, ty, results) => {
                let (x, y) = (self.narrow(ty, x), self.narrow(ty, y));
                let pair = self.binary(opcode, x, y);
                let (value, flag) = (self.widen(pair[0]), self.widen(pair[1]));
                match results {
                    Results::Value => value,
                    Results::Flag => flag,
                    Results::Both => self.builder.ins().isub(value, flag),
                }
            }
            Operation::WideProduct => {
                let wide = self.builder.ins().iconcat(x, y);
                let square = self.builder.ins().imul(wide, wide);
                let (low, high) = self.builder.ins().isplit(square);
                self.builder.ins().bxor(low, high)
            }
            Operation::PureCall => self.call_helper(x, true),
            Operation::CheckedAdd => {
                let code = TrapCode::INTEGER_OVERFLOW;
                self.builder.ins().uadd_overflow_trap(x, y, code)
            }
            Operation::Float(opcode, ty, exit) => self.on_floats(opcode, ty, exit, [x, y]),
            Operation::Vector(opcode, ty) => self.on_vectors(opcode, ty, [x, y]),
        }
    }

    fn on_floats(&mut self, opcode: Opcode, ty: Type, exit: Opcode, args: [Value; 2]) -> Value {
        let [x, y] = args.map(|arg| self.builder.ins().fcvt_from_sint(ty, arg));
        let result = self.binary(opcode, x, y)[0];
        if exit == Opcode::Fcmp {
            let less = self.builder.ins().fcmp(FloatCC::LessThan, result, x);
            self.widen(less)
        } else {
            self.unary(exit, I64, result)
        }
    }

    fn on_vectors(&mut self, opcode: Opcode, ty: Type, args: [Value; 2]) -> Value {
        let [x, y] = args.map(|arg| {
            let both = self.builder.ins().splat(I64X2, arg);
            self.bitcast(ty, both)
        });
        let result = self.binary(opcode, x, y)[0];
        let halves = self.bitcast(I64X2, result);
        self.builder.ins().extractlane(halves, 1)
    }

    fn unary(&mut self, opcode: Opcode, ty: Type, x: Value) -> Value {
        let (inst, dfg) = self.builder.ins().Unary(opcode, ty, x);
        dfg.first_result(inst)
    }

    fn binary(&mut self, opcode: Opcode, x: Value, y: Value) -> Vec<Value> {
        let ty = self.type_of(x);
        let (inst, dfg) = self.builder.ins().Binary(opcode, ty, x, y);
        dfg.inst_results(inst).to_vec()
    }

    pub(super) fn type_of(&self, value: Value) -> Type {
        self.builder.func.dfg.value_type(value)
    }

    pub(super) fn bitcast(&mut self, ty: Type, value: Value) -> Value {
        if self.type_of(value) == ty {
            return value;
        }
        let flags = MemFlagsData::new().with_endianness(Endianness::Little);
        self.builder.ins().bitcast(ty, flags, value)
    }

    pub(super) fn narrow(&mut self, ty: Type, value: Value) -> Value {
        if ty == I64 {
            return value;
        }
        self.builder.ins().ireduce(ty, value)
    }

    pub(super) fn widen(&mut self, value: Value) -> Value {
        match self.type_of(value) {
            I64 => value,
            I16 => self.builder.ins().sextend(I64, value),
            _ => self.builder.ins().uextend(I64, value),
        }
    }
}
