//! Parses statements.

use super::{Parser, int};
use crate::lang::ast::{Case, Expr, ExprKind, Loop, Operator, Stmt, StmtKind};
use crate::lang::fault::{Result, fault};
use crate::lang::lexer::Kind;

impl<'a> Parser<'_, 'a> {
    /// The statements after an opening brace, and the closing one.
    pub(super) fn block(&mut self) -> Result<Vec<Stmt<'a>>> {
        let body = self.statements_before(&["}"])?;
        self.expect("}")?;
        Ok(body)
    }

    fn statements_before(&mut self, ends: &[&str]) -> Result<Vec<Stmt<'a>>> {
        let mut body = Vec::new();
        while !ends.contains(&self.peek().text) && self.peek().kind != Kind::End {
            body.push(self.statement()?);
        }
        Ok(body)
    }

    fn statement(&mut self) -> Result<Stmt<'a>> {
        let line = self.line();
        let kind = self.nested(|parser| {
            let parse: fn(&mut Self) -> Result<StmtKind<'a>> = match parser.peek().text {
                "{" => |parser| parser.block().map(StmtKind::Block),
                ";" => |_| Ok(StmtKind::Block(Vec::new())),
                "if" => Self::conditional,
                "while" => Self::while_loop,
                "do" => Self::do_loop,
                "for" => Self::for_loop,
                "switch" => Self::switch,
                "break" => |parser| parser.expect(";").map(|()| StmtKind::Break),
                "continue" => |parser| parser.expect(";").map(|()| StmtKind::Continue),
                "return" => |parser| parser.optional(";", Self::expr).map(StmtKind::Return),
                _ => return parser.simple_statement(),
            };
            parser.position += 1;
            parse(parser)
        })?;
        Ok(Stmt { line, kind })
    }

    /// What `parse` reads, unless `close` comes at once; and then `close`.
    fn optional<T>(&mut self, close: &str, parse: fn(&mut Self) -> Result<T>) -> Result<Option<T>> {
        let item = (!self.at(close)).then(|| parse(self)).transpose()?;
        self.expect(close)?;
        Ok(item)
    }

    fn simple_statement(&mut self) -> Result<StmtKind<'a>> {
        let kind = self.clause()?.kind;
        self.expect(";")?;
        Ok(kind)
    }

    /// A declaration, an assignment or a call.
    fn clause(&mut self) -> Result<Stmt<'a>> {
        let line = self.line();
        let kind = if self.at_declaration() {
            StmtKind::Declare(self.declarations()?)
        } else {
            self.assignment_or_call()?
        };
        Ok(Stmt { line, kind })
    }

    fn assignment_or_call(&mut self) -> Result<StmtKind<'a>> {
        let (prefix, target) = (self.increment(), self.expr()?);
        if let Some(operator) = prefix.or_else(|| self.increment()) {
            let one = int(target.line, 1)?;
            return Ok(StmtKind::Assign(target.into(), Some(operator), one.into()));
        }
        // Comparisons, which also end in `=`, went into the expression.
        if let Some(symbol) = self.peek().text.strip_suffix('=') {
            self.position += 1;
            let operator = Operator::parse(symbol).map(|(operator, _)| operator);
            return Ok(StmtKind::Assign(
                target.into(),
                operator,
                self.expr()?.into(),
            ));
        }
        match target.kind {
            ExprKind::Call(..) => Ok(StmtKind::Evaluate(target)),
            _ => fault(
                target.line,
                "expected a declaration, an assignment or a call",
            ),
        }
    }

    fn increment(&mut self) -> Option<Operator> {
        if self.eat("++") {
            return Some(Operator::Add);
        }
        self.eat("--").then_some(Operator::Subtract)
    }

    fn parenthesized(&mut self) -> Result<Expr<'a>> {
        self.expect("(")?;
        self.expr_before(")")
    }

    fn conditional(&mut self) -> Result<StmtKind<'a>> {
        let (condition, then) = (self.parenthesized()?, self.statement()?);
        let otherwise = self.eat("else").then(|| self.statement()).transpose()?;
        Ok(StmtKind::If(
            condition,
            then.into(),
            otherwise.map(Box::new),
        ))
    }

    fn while_loop(&mut self) -> Result<StmtKind<'a>> {
        Ok(StmtKind::Loop(Box::new(Loop {
            condition: Some(self.parenthesized()?),
            tests_first: true,
            step: None,
            body: self.statement()?,
        })))
    }

    fn do_loop(&mut self) -> Result<StmtKind<'a>> {
        let body = self.statement()?;
        self.expect("while")?;
        let condition = Some(self.parenthesized()?);
        self.expect(";")?;
        Ok(StmtKind::Loop(Box::new(Loop {
            condition,
            tests_first: false,
            step: None,
            body,
        })))
    }

    fn for_loop(&mut self) -> Result<StmtKind<'a>> {
        let line = self.previous_line();
        self.expect("(")?;
        let mut block = Vec::from_iter(self.optional(";", Self::clause)?);
        let kind = StmtKind::Loop(Box::new(Loop {
            condition: self.optional(";", Self::expr)?,
            tests_first: true,
            step: self.optional(")", Self::clause)?,
            body: self.statement()?,
        }));
        block.push(Stmt { line, kind });
        Ok(StmtKind::Block(block))
    }

    fn switch(&mut self) -> Result<StmtKind<'a>> {
        let subject = self.parenthesized()?;
        self.expect("{")?;
        let mut cases = Vec::new();
        while !self.eat("}") {
            let line = self.line();
            let label = if self.eat("case") {
                Some(self.expr()?)
            } else if self.eat("default") {
                None
            } else {
                return self.expected(line, "`case`, `default` or `}`");
            };
            self.expect(":")?;
            let body = self.statements_before(&["case", "default", "}"])?;
            cases.push(Case { line, label, body });
        }
        Ok(StmtKind::Switch(subject, cases))
    }
}
