//! Branches, loops and `switch`.

use super::{Exits, Lowering, Typed};
use crate::lang::ast::{Case, Expr, ExprKind, Loop, Operator, Stmt};
use crate::lang::constant::Constant;
use crate::lang::evaluate::evaluate;
use crate::lang::fault::{Result, fault};
use crate::lang::types::Type;
use cranelift_codegen::ir::{Block, InstBuilder, Value, types};
use cranelift_frontend::Switch;

impl<'a> Lowering<'_, '_, 'a> {
    pub(super) fn blocks<const N: usize>(&mut self) -> [Block; N] {
        std::array::from_fn(|_| self.builder.create_block())
    }

    fn reach(&mut self, block: Block) {
        if self.reachable {
            self.reached.insert(block);
        }
    }

    pub(super) fn jump(&mut self, target: Block) {
        self.reach(target);
        self.builder.ins().jump(target, &[]);
    }

    pub(super) fn branch_on(&mut self, condition: Value, yes: Block, no: Block) {
        self.reach(yes);
        self.reach(no);
        self.builder.ins().brif(condition, yes, &[], no, &[]);
    }

    /// Falls into a loop's header, which the caller seals after the back edge.
    pub(super) fn open_loop(&mut self, header: Block) {
        self.jump(header);
        self.builder.switch_to_block(header);
    }

    /// Continues in a block whose predecessors are all known.
    pub(super) fn enter(&mut self, block: Block) {
        self.builder.switch_to_block(block);
        self.builder.seal_block(block);
        self.reachable = self.reached.contains(block);
    }

    fn fall_into(&mut self, block: Block) {
        self.jump(block);
        self.enter(block);
    }

    /// Opens a block for whatever follows a `return`, `break` or `continue`.
    pub(super) fn enter_dead_code(&mut self) {
        let [block] = self.blocks();
        self.enter(block);
    }

    /// Ends the current block with a branch on `condition`, evaluating no more of it than needed.
    fn branch(&mut self, condition: &Expr<'a>, yes: Block, no: Block) -> Result<()> {
        match &condition.kind {
            ExprKind::Literal(Constant::Bool(true) | Constant::Int(1)) => self.jump(yes),
            ExprKind::Not(operand) => self.branch(operand, no, yes)?,
            ExprKind::Binary(operator @ (Operator::And | Operator::Or), operands) => {
                let [second] = self.blocks();
                match operator {
                    Operator::And => self.branch(&operands[0], second, no)?,
                    _ => self.branch(&operands[0], yes, second)?,
                }
                self.enter(second);
                self.branch(&operands[1], yes, no)?;
            }
            _ => {
                let Typed { value, ty } = self.expr(condition)?;
                if ty != Type::BOOL && ty != Type::INT {
                    let message = format!("a condition must be `bool` or `int`, not `{ty}`");
                    return fault(condition.line, message);
                }
                self.branch_on(value, yes, no);
            }
        }
        Ok(())
    }

    /// The value of `!`, `&&` or `||`.
    pub(super) fn truth(&mut self, condition: &Expr<'a>) -> Result<Typed<'a>> {
        let [yes, no, join] = self.blocks();
        let result = self.builder.declare_var(types::I8);
        self.branch(condition, yes, no)?;
        for (block, truth) in [(yes, true), (no, false)] {
            self.enter(block);
            let truth = self.constant(Constant::Bool(truth));
            self.builder.def_var(result, truth.value);
            self.jump(join);
        }
        self.enter(join);
        let value = self.builder.use_var(result);
        Ok(Typed {
            value,
            ty: Type::BOOL,
        })
    }

    /// `condition ? first : second`
    pub(super) fn conditional(&mut self, operands: &[Expr<'a>; 3]) -> Result<Typed<'a>> {
        let [condition, first, second] = operands;
        let [yes, no, after_yes, join] = self.blocks();
        self.branch(condition, yes, no)?;
        self.enter(yes);
        let first_value = self.expr(first)?;
        // Its conversion must wait until the other arm's type is known.
        self.jump(after_yes);
        self.enter(no);
        let second_value = self.expr(second)?;
        let ty = match (first_value.ty, second_value.ty) {
            (Type::INT, Type::FLOAT) => Type::FLOAT,
            (ty, _) => ty,
        };
        let result = self.builder.declare_var(ty.clif());
        for (value, line, next) in [
            (second_value, second.line, after_yes),
            (first_value, first.line, join),
        ] {
            let value = self.convert(value, ty, line)?;
            self.builder.def_var(result, value);
            self.jump(join);
            self.enter(next);
        }
        let value = self.builder.use_var(result);
        Ok(Typed { value, ty })
    }

    pub(super) fn if_statement(
        &mut self,
        condition: &Expr<'a>,
        then: &Stmt<'a>,
        otherwise: Option<&Stmt<'a>>,
    ) -> Result<()> {
        let [yes, mut join] = self.blocks();
        let no = join;
        self.branch(condition, yes, no)?;
        self.enter(yes);
        self.scoped([then])?;
        if let Some(otherwise) = otherwise {
            [join] = self.blocks();
            self.jump(join);
            self.enter(no);
            self.scoped([otherwise])?;
        }
        self.fall_into(join);
        Ok(())
    }

    pub(super) fn loop_statement(&mut self, parts: &Loop<'a>, line: u32) -> Result<()> {
        let [header, exit] = self.blocks();
        let has_latch = parts.step.is_some() || !parts.tests_first;
        let latch = has_latch.then(|| self.builder.create_block());
        self.open_loop(header);
        if let (Some(condition), true) = (&parts.condition, parts.tests_first) {
            let [body] = self.blocks();
            self.branch(condition, body, exit)?;
            self.enter(body);
        }
        self.exits.push(Exits {
            on_break: exit,
            on_continue: latch.or(Some(header)),
        });
        self.scoped([&parts.body])?;
        self.exits.pop();
        self.at(line);
        if let Some(latch) = latch {
            self.fall_into(latch);
        }
        self.scoped(&parts.step)?;
        match (&parts.condition, parts.tests_first) {
            (Some(condition), false) => self.branch(condition, header, exit)?,
            _ => self.jump(header),
        }
        self.builder.seal_block(header);
        self.enter(exit);
        Ok(())
    }

    pub(super) fn switch(&mut self, subject: &Expr<'a>, cases: &[Case<'a>]) -> Result<()> {
        let subject = self.expr_as(subject, Type::INT)?;
        let [exit] = self.blocks();
        let blocks: Vec<_> = cases.iter().map(|_| self.builder.create_block()).collect();
        let mut switch = Switch::new();
        let mut default = None;
        for (case, &block) in cases.iter().zip(&blocks) {
            self.reach(block);
            let Some(label) = &case.label else {
                if default.replace(block).is_some() {
                    return fault(case.line, "this `switch` already has a `default`");
                }
                continue;
            };
            let value = self.case_label(label)?;
            let entry = value.cast_unsigned().into();
            if switch.entries().contains_key(&entry) {
                return fault(
                    case.line,
                    format!("this `switch` already has a case {value}"),
                );
            }
            switch.set_entry(entry, block);
        }
        let default = default.unwrap_or(exit);
        self.reach(default);
        switch.emit(&mut self.builder, subject, default);
        self.exits.push(Exits {
            on_break: exit,
            on_continue: self.exits.last().and_then(|outer| outer.on_continue),
        });
        self.enter_dead_code();
        for (case, block) in cases.iter().zip(blocks) {
            self.fall_into(block);
            self.scoped(&case.body)?;
        }
        self.exits.pop();
        self.fall_into(exit);
        Ok(())
    }

    fn case_label(&self, label: &Expr) -> Result<i64> {
        let named = |name: &str| {
            self.symbols
                .constant(name)
                .filter(|_| self.local(name).is_none())
        };
        match evaluate(label, &named) {
            Some(Constant::Int(value)) => Ok(value),
            _ => fault(label.line, "a case must be a constant `int`"),
        }
    }
}
