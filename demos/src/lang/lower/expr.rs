//! Expressions, operators and conversions.

use super::{Lowering, Typed};
use crate::lang::ast::{Expr, ExprKind, Operator};
use crate::lang::constant::Constant;
use crate::lang::fault::{Result, fault};
use crate::lang::types::Type;
use cranelift_codegen::ir::condcodes::{FloatCC, IntCC};
use cranelift_codegen::ir::{InstBuilder, Value, types};

impl<'a> Lowering<'_, '_, 'a> {
    pub(super) fn expr(&mut self, expr: &Expr<'a>) -> Result<Typed<'a>> {
        let line = expr.line;
        self.at(line);
        match &expr.kind {
            ExprKind::Literal(value) => Ok(self.constant(*value)),
            ExprKind::Text(bytes) => Ok(self.text(bytes)),
            ExprKind::Name(_) | ExprKind::Index(_) | ExprKind::Field(..) => {
                let place = self.place(expr)?;
                Ok(self.read(&place))
            }
            ExprKind::Negate(operand) => self.negate(operand),
            ExprKind::Complement(operand) => {
                let operand = self.expr_as(operand, Type::INT)?;
                let value = self.builder.ins().bnot(operand);
                Ok(Typed {
                    value,
                    ty: Type::INT,
                })
            }
            ExprKind::Cast(ty, operand) => self.cast(*ty, operand, line),
            ExprKind::Not(_) | ExprKind::Binary(Operator::And | Operator::Or, _) => {
                self.truth(expr)
            }
            ExprKind::Binary(operator, operands) => {
                let (left, right) = (self.expr(&operands[0])?, self.expr(&operands[1])?);
                self.binary(*operator, left, right, line)
            }
            ExprKind::Conditional(operands) => self.conditional(operands),
            ExprKind::Call(name, arguments) => match self.call(name, arguments, line)? {
                Some(result) => Ok(result),
                None => fault(line, format!("`{name}` returns no value")),
            },
            ExprKind::NewRecord(ty, fields) => self.new_record(*ty, fields, line),
            ExprKind::NewArray(element, length, fill) => {
                self.new_array(*element, length, fill.as_deref(), line)
            }
            ExprKind::List(_) => fault(line, "a `{...}` list can stand only where an array is due"),
        }
    }

    /// Evaluates `expr` where a `ty` is due.
    pub(super) fn expr_as(&mut self, expr: &Expr<'a>, ty: Type<'a>) -> Result<Value> {
        if let (ExprKind::List(items), Some(element)) = (&expr.kind, ty.element()) {
            return self.list(element, items, expr.line);
        }
        let value = self.expr(expr)?;
        self.convert(value, ty, expr.line)
    }

    /// Applies the conversions that need no cast.
    pub(super) fn convert(&mut self, from: Typed<'a>, to: Type<'a>, line: u32) -> Result<Value> {
        match (from.ty, to) {
            _ if from.ty == to => Ok(from.value),
            (Type::INT, Type::FLOAT) => {
                Ok(self.builder.ins().fcvt_from_sint(types::F64, from.value))
            }
            (Type::INT, Type::BYTE) => Ok(self.builder.ins().ireduce(types::I8, from.value)),
            (found, _) => fault(line, format!("expected `{to}`, found `{found}`")),
        }
    }

    pub(super) fn constant(&mut self, constant: Constant) -> Typed<'a> {
        let ins = self.builder.ins();
        let (value, ty) = match constant {
            Constant::Bool(value) => (ins.iconst(types::I8, i64::from(value)), Type::BOOL),
            Constant::Int(value) => (ins.iconst(types::I64, value), Type::INT),
            Constant::Float(value) => (ins.f64const(value), Type::FLOAT),
        };
        Typed { value, ty }
    }

    pub(super) fn int(&mut self, value: impl Into<i64>) -> Value {
        self.constant(Constant::Int(value.into())).value
    }

    fn negate(&mut self, operand: &Expr<'a>) -> Result<Typed<'a>> {
        let Typed { value, ty } = self.expr(operand)?;
        let value = match ty {
            Type::INT => self.builder.ins().ineg(value),
            Type::FLOAT => self.builder.ins().fneg(value),
            _ => return fault(operand.line, format!("`-` does not apply to `{ty}`")),
        };
        Ok(Typed { value, ty })
    }

    fn cast(&mut self, ty: Type<'a>, operand: &Expr<'a>, line: u32) -> Result<Typed<'a>> {
        self.symbols.check_type(ty, line)?;
        let from = self.expr(operand)?;
        self.at(line);
        let value = match (from.ty, ty) {
            (Type::FLOAT, Type::INT) => self.builder.ins().fcvt_to_sint(types::I64, from.value),
            (Type::BOOL, Type::INT) => self.builder.ins().uextend(types::I64, from.value),
            (Type::INT, Type::BOOL) => {
                self.builder
                    .ins()
                    .icmp_imm_s(IntCC::NotEqual, from.value, 0)
            }
            _ => self.convert(from, ty, line)?,
        };
        Ok(Typed { value, ty })
    }

    /// Converts an `int` that meets a `float`.
    pub(super) fn balance(&mut self, operands: &mut [Typed<'a>]) {
        if operands.iter().any(|operand| operand.ty == Type::FLOAT) {
            for operand in operands
                .iter_mut()
                .filter(|operand| operand.ty == Type::INT)
            {
                operand.value = self.builder.ins().fcvt_from_sint(types::F64, operand.value);
                operand.ty = Type::FLOAT;
            }
        }
    }

    pub(super) fn binary(
        &mut self,
        operator: Operator,
        left: Typed<'a>,
        right: Typed<'a>,
        line: u32,
    ) -> Result<Typed<'a>> {
        self.at(line);
        let mut operands = [left, right];
        self.balance(&mut operands);
        let [x, y] = operands;
        let result = (x.ty == y.ty).then(|| self.operate(operator, x.ty, x.value, y.value));
        result.flatten().map(Ok).unwrap_or_else(|| {
            let (symbol, left, right) = (operator.symbol(), left.ty, right.ty);
            fault(
                line,
                format!("`{symbol}` does not apply to `{left}` and `{right}`"),
            )
        })
    }

    fn operate(
        &mut self,
        operator: Operator,
        ty: Type<'a>,
        x: Value,
        y: Value,
    ) -> Option<Typed<'a>> {
        let ins = self.builder.ins();
        if let Some((int_condition, float_condition)) = comparison(operator) {
            let value = match (ty, operator) {
                (Type::FLOAT, _) => ins.fcmp(float_condition, x, y),
                (Type::INT, _) | (_, Operator::Equal | Operator::NotEqual) => {
                    ins.icmp(int_condition, x, y)
                }
                _ => return None,
            };
            return Some(Typed {
                value,
                ty: Type::BOOL,
            });
        }
        let value = match (ty, operator) {
            (Type::INT | Type::BOOL, Operator::BitOr) => ins.bor(x, y),
            (Type::INT | Type::BOOL, Operator::BitXor) => ins.bxor(x, y),
            (Type::INT | Type::BOOL, Operator::BitAnd) => ins.band(x, y),
            (Type::INT, Operator::ShiftLeft) => ins.ishl(x, y),
            (Type::INT, Operator::ShiftRight) => ins.sshr(x, y),
            (Type::INT, Operator::ShiftRightLogical) => ins.ushr(x, y),
            (Type::INT, Operator::Add) => ins.iadd(x, y),
            (Type::INT, Operator::Subtract) => ins.isub(x, y),
            (Type::INT, Operator::Multiply) => ins.imul(x, y),
            (Type::INT, Operator::Divide) => ins.sdiv(x, y),
            (Type::INT, Operator::Remainder) => ins.srem(x, y),
            (Type::FLOAT, Operator::Add) => ins.fadd(x, y),
            (Type::FLOAT, Operator::Subtract) => ins.fsub(x, y),
            (Type::FLOAT, Operator::Multiply) => ins.fmul(x, y),
            (Type::FLOAT, Operator::Divide) => ins.fdiv(x, y),
            _ => return None,
        };
        Some(Typed { value, ty })
    }
}

fn comparison(operator: Operator) -> Option<(IntCC, FloatCC)> {
    Some(match operator {
        Operator::Equal => (IntCC::Equal, FloatCC::Equal),
        Operator::NotEqual => (IntCC::NotEqual, FloatCC::NotEqual),
        Operator::Less => (IntCC::SignedLessThan, FloatCC::LessThan),
        Operator::LessOrEqual => (IntCC::SignedLessThanOrEqual, FloatCC::LessThanOrEqual),
        Operator::Greater => (IntCC::SignedGreaterThan, FloatCC::GreaterThan),
        Operator::GreaterOrEqual => (IntCC::SignedGreaterThanOrEqual, FloatCC::GreaterThanOrEqual),
        _ => return None,
    })
}
