//! Parses expressions.

use super::{Parser, node};
use crate::lang::ast::{Expr, ExprKind, Operator};
use crate::lang::fault::Result;
use crate::lang::lexer::Kind;

impl<'a> Parser<'_, 'a> {
    pub(super) fn expr(&mut self) -> Result<Expr<'a>> {
        self.nested(|parser| {
            let condition = parser.binary(0)?;
            let line = parser.line();
            if !parser.eat("?") {
                return Ok(condition);
            }
            let operands = [condition, parser.expr_before(":")?, parser.expr()?];
            node(line, ExprKind::Conditional(operands.into()))
        })
    }

    pub(super) fn expr_before(&mut self, close: &str) -> Result<Expr<'a>> {
        let expr = self.expr()?;
        self.expect(close)?;
        Ok(expr)
    }

    /// A chain of the operators that bind tighter than `floor`.
    fn binary(&mut self, floor: u8) -> Result<Expr<'a>> {
        let mut left = self.unary()?;
        while let Some((operator, precedence)) = Operator::parse(self.peek().text)
            && precedence > floor
        {
            let line = self.line();
            self.position += 1;
            let right = self.nested(|parser| parser.binary(precedence))?;
            left = node(line, ExprKind::Binary(operator, [left, right].into()))?;
        }
        Ok(left)
    }

    fn unary(&mut self) -> Result<Expr<'a>> {
        let line = self.line();
        let operand = |parser: &mut Self| parser.nested(Self::unary).map(Box::new);
        let kind = if self.eat("-") {
            ExprKind::Negate(operand(self)?)
        } else if self.eat("!") {
            ExprKind::Not(operand(self)?)
        } else if self.eat("~") {
            ExprKind::Complement(operand(self)?)
        } else if matches!(self.ahead(1).text, "int" | "float" | "bool" | "byte") && self.eat("(") {
            let ty = self.ty()?;
            self.expect(")")?;
            ExprKind::Cast(ty, operand(self)?)
        } else {
            return self.postfix();
        };
        node(line, kind)
    }

    fn postfix(&mut self) -> Result<Expr<'a>> {
        let mut expr = self.primary()?;
        loop {
            let line = self.line();
            let kind = if self.eat("[") {
                ExprKind::Index([expr, self.expr_before("]")?].into())
            } else if self.eat(".") {
                ExprKind::Field(expr.into(), self.name()?)
            } else {
                return Ok(expr);
            };
            expr = node(line, kind)?;
        }
    }

    fn primary(&mut self) -> Result<Expr<'a>> {
        let token = self.peek();
        self.position += 1;
        let kind = match (&token.kind, token.text) {
            (Kind::Literal(value), _) => ExprKind::Literal(*value),
            (Kind::Text(bytes), _) => ExprKind::Text(bytes.clone()),
            (Kind::Name, name) if self.eat("(") => {
                ExprKind::Call(name, self.list(")", Self::expr)?)
            }
            (Kind::Name, name) => ExprKind::Name(name),
            (_, "(") => return self.expr_before(")"),
            (_, "{") => ExprKind::List(self.list("}", Self::expr)?),
            (_, "new") => self.allocation()?,
            _ => {
                self.position -= 1;
                return self.expected(token.line, "an expression");
            }
        };
        node(token.line, kind)
    }

    fn allocation(&mut self) -> Result<ExprKind<'a>> {
        let ty = self.ty()?;
        if self.eat("(") {
            return Ok(ExprKind::NewRecord(ty, self.list(")", Self::expr)?));
        }
        self.expect("[")?;
        let length = self.expr_before("]")?;
        let fill = self.eat("(").then(|| self.expr_before(")")).transpose()?;
        Ok(ExprKind::NewArray(ty, length.into(), fill.map(Box::new)))
    }
}
