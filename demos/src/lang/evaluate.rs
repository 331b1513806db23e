//! Computes expressions at compile time.

use super::ast::{Expr, ExprKind, Operator};
use super::constant::Constant;
use super::types::Type;

/// The value of `expr`, if it is arithmetic on literals and named constants that does not trap.
pub(super) fn evaluate(expr: &Expr, named: &dyn Fn(&str) -> Option<Constant>) -> Option<Constant> {
    match &expr.kind {
        ExprKind::Literal(value) => Some(*value),
        ExprKind::Name(name) => named(name),
        ExprKind::Negate(operand) => match evaluate(operand, named)? {
            Constant::Int(value) => Some(Constant::Int(value.wrapping_neg())),
            Constant::Float(value) => Some(Constant::Float(-value)),
            Constant::Bool(_) => None,
        },
        ExprKind::Complement(operand) => match evaluate(operand, named)? {
            Constant::Int(value) => Some(Constant::Int(!value)),
            _ => None,
        },
        ExprKind::Binary(operator, operands) => {
            let left = evaluate(&operands[0], named)?;
            let right = evaluate(&operands[1], named)?;
            if let (Constant::Int(x), Constant::Int(y)) = (left, right) {
                return int_arithmetic(*operator, x, y).map(Constant::Int);
            }
            match (left.convert(Type::FLOAT)?, right.convert(Type::FLOAT)?) {
                (Constant::Float(x), Constant::Float(y)) => {
                    float_arithmetic(*operator, x, y).map(Constant::Float)
                }
                _ => None,
            }
        }
        _ => None,
    }
}

fn int_arithmetic(operator: Operator, x: i64, y: i64) -> Option<i64> {
    match operator {
        Operator::Add => Some(x.wrapping_add(y)),
        Operator::Subtract => Some(x.wrapping_sub(y)),
        Operator::Multiply => Some(x.wrapping_mul(y)),
        Operator::Divide => x.checked_div(y),
        Operator::Remainder => x.checked_rem(y),
        Operator::BitOr => Some(x | y),
        Operator::BitXor => Some(x ^ y),
        Operator::BitAnd => Some(x & y),
        Operator::ShiftLeft => Some(x << (y & 63)),
        Operator::ShiftRight => Some(x >> (y & 63)),
        Operator::ShiftRightLogical => Some((x.cast_unsigned() >> (y & 63)).cast_signed()),
        _ => None,
    }
}

fn float_arithmetic(operator: Operator, x: f64, y: f64) -> Option<f64> {
    match operator {
        Operator::Add => Some(x + y),
        Operator::Subtract => Some(x - y),
        Operator::Multiply => Some(x * y),
        Operator::Divide => Some(x / y),
        _ => None,
    }
}
