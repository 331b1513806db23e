//! Statements and scopes.

use super::{Local, Lowering};
use crate::lang::ast::{Declaration, Expr, ExprKind, Operator, Stmt, StmtKind};
use crate::lang::constant::Constant;
use crate::lang::fault::{Result, fault};
use crate::lang::types::Type;
use cranelift_codegen::ir::{Block, InstBuilder, Value};
use std::collections::HashMap;

impl<'a> Lowering<'_, '_, 'a> {
    pub(super) fn scoped<'s>(&mut self, body: impl IntoIterator<Item = &'s Stmt<'a>>) -> Result<()>
    where
        'a: 's,
    {
        self.scopes.push(HashMap::new());
        body.into_iter().try_for_each(|stmt| self.statement(stmt))?;
        self.scopes.pop();
        Ok(())
    }

    pub(super) fn statement(&mut self, stmt: &Stmt<'a>) -> Result<()> {
        let line = stmt.line;
        self.at(line);
        match &stmt.kind {
            StmtKind::Block(body) => self.scoped(body),
            StmtKind::Declare(declarations) => declarations.iter().try_for_each(|declaration| {
                let value = self.initial_value(declaration)?;
                self.bind(declaration, value)
            }),
            StmtKind::Assign(target, operator, value) => self.assign(target, *operator, value),
            StmtKind::Evaluate(expr) => match &expr.kind {
                ExprKind::Call(name, arguments) => self.call(name, arguments, line).map(drop),
                _ => self.expr(expr).map(drop),
            },
            StmtKind::If(condition, then, otherwise) => {
                self.if_statement(condition, then, otherwise.as_deref())
            }
            StmtKind::Loop(parts) => self.loop_statement(parts, line),
            StmtKind::Switch(subject, cases) => self.switch(subject, cases),
            StmtKind::Break => {
                let target = self.exits.last().map(|exits| exits.on_break);
                self.leave(target, line, "`break` is outside any loop or `switch`")
            }
            StmtKind::Continue => {
                let target = self.exits.last().and_then(|exits| exits.on_continue);
                self.leave(target, line, "`continue` is outside any loop")
            }
            StmtKind::Return(value) => self.return_statement(value.as_ref(), line),
        }
    }

    pub(super) fn local(&self, name: &str) -> Option<Local<'a>> {
        self.scopes
            .iter()
            .rev()
            .find_map(|scope| scope.get(name))
            .copied()
    }

    pub(super) fn bind(&mut self, declaration: &Declaration<'a>, value: Value) -> Result<()> {
        let &Declaration {
            line,
            is_const,
            ty,
            name,
            ..
        } = declaration;
        let storage = self.new_local(ty, value);
        let scope = self.scopes.last_mut().expect("a function has a scope");
        match scope.insert(
            name,
            Local {
                storage,
                ty,
                is_const,
            },
        ) {
            Some(_) => fault(line, format!("`{name}` is already defined")),
            None => Ok(()),
        }
    }

    pub(super) fn initial_value(&mut self, declaration: &Declaration<'a>) -> Result<Value> {
        let &Declaration { line, ty, name, .. } = declaration;
        self.symbols.check_type(ty, line)?;
        self.at(line);
        let zero = match (&declaration.value, ty) {
            (Some(value), _) => return self.expr_as(value, ty),
            (None, _) if declaration.is_const || ty.is_reference() => {
                return fault(line, format!("`{name}` needs a value"));
            }
            (None, Type::BOOL) => Constant::Bool(false),
            (None, Type::FLOAT) => Constant::Float(0.0),
            (None, _) => Constant::Int(0),
        };
        Ok(self.constant(zero).value)
    }

    fn assign(
        &mut self,
        target: &Expr<'a>,
        operator: Option<Operator>,
        source: &Expr<'a>,
    ) -> Result<()> {
        let place = self.place(target)?;
        if place.is_const {
            return fault(target.line, "this is `const`, so it cannot be assigned");
        }
        let value = match operator {
            None => self.expr_as(source, place.ty)?,
            Some(operator) => {
                let (old, operand) = (self.read(&place), self.expr(source)?);
                let new = self.binary(operator, old, operand, target.line)?;
                self.convert(new, place.ty, target.line)?
            }
        };
        self.at(target.line);
        self.write(&place, value);
        Ok(())
    }

    fn leave(&mut self, target: Option<Block>, line: u32, misplaced: &str) -> Result<()> {
        let Some(target) = target else {
            return fault(line, misplaced);
        };
        self.jump(target);
        self.enter_dead_code();
        Ok(())
    }

    fn return_statement(&mut self, value: Option<&Expr<'a>>, line: u32) -> Result<()> {
        let value = match (value, self.result) {
            (None, Type::VOID) => None,
            (Some(_), Type::VOID) => return fault(line, "a `void` function returns no value"),
            (None, ty) => return fault(line, format!("`return` needs a value of type `{ty}`")),
            (Some(value), ty) => Some(self.expr_as(value, ty)?),
        };
        self.builder.ins().return_(value.as_slice());
        self.enter_dead_code();
        Ok(())
    }
}
