//! Tokens to a syntax tree, by recursive descent. This file has the cursor and the declarations.

mod expr;
mod stmt;

use super::ast::{Declaration, Expr, ExprKind, Function, Operator, Record, Unit};
use super::constant::Constant;
use super::fault::{Result, fault};
use super::lexer::{Kind, Token};
use super::types::{Base, Type};

/// Bounds the depth of the tree, and so the stack that parsing and lowering need.
const MAX_DEPTH: u32 = 256;
/// Bounds compile time, which grows faster than a function's size.
const MAX_FUNCTION_TOKENS: usize = 20_000;

pub fn parse<'a>(tokens: &[Token<'a>]) -> Result<Unit<'a>> {
    let mut parser = Parser {
        tokens,
        position: 0,
        depth: 0,
    };
    let mut unit = Unit::default();
    // The globals' initialisers all end up in one function, so they share one allowance.
    let mut global_tokens = 0;
    while parser.peek().kind != Kind::End {
        let (start, line, globals) = (parser.position, parser.line(), unit.globals.len());
        parser.item(&mut unit)?;
        let mut size = parser.position - start;
        let mut subject = "this definition exceeds";
        if unit.globals.len() > globals {
            global_tokens += size;
            (size, subject) = (global_tokens, "the globals exceed");
        }
        if size > MAX_FUNCTION_TOKENS {
            return fault(
                line,
                format!("{subject} the limit of {MAX_FUNCTION_TOKENS} tokens"),
            );
        }
    }
    Ok(unit)
}

struct Parser<'t, 'a> {
    tokens: &'t [Token<'a>],
    position: usize,
    depth: u32,
}

fn too_deep<T>(line: u32) -> Result<T> {
    fault(
        line,
        format!("this nests or chains deeper than the limit of {MAX_DEPTH} levels"),
    )
}

impl<'t, 'a> Parser<'t, 'a> {
    fn ahead(&self, distance: usize) -> &'t Token<'a> {
        &self.tokens[(self.position + distance).min(self.tokens.len() - 1)]
    }

    fn peek(&self) -> &'t Token<'a> {
        self.ahead(0)
    }

    fn line(&self) -> u32 {
        self.peek().line
    }

    fn previous_line(&self) -> u32 {
        self.tokens[self.position.saturating_sub(1)].line
    }

    fn at(&self, symbol: &str) -> bool {
        self.peek().text == symbol
    }

    fn eat(&mut self, symbol: &str) -> bool {
        let found = self.at(symbol);
        self.position += usize::from(found);
        found
    }

    fn expected<T>(&self, line: u32, what: &str) -> Result<T> {
        let found = match self.peek().kind {
            Kind::End => "the end of the file".to_owned(),
            Kind::Text(_) => "a string".to_owned(),
            _ => format!("`{:.40}`", self.peek().text),
        };
        fault(line, format!("expected {what}, found {found}"))
    }

    fn expect(&mut self, symbol: &str) -> Result<()> {
        if self.eat(symbol) {
            return Ok(());
        }
        // What is missing belongs after the last good token, which may be lines above the next.
        self.expected(self.previous_line(), &format!("`{symbol}`"))
    }

    fn name(&mut self) -> Result<&'a str> {
        let token = self.peek();
        if token.kind != Kind::Name {
            return self.expected(token.line, "a name");
        }
        self.position += 1;
        Ok(token.text)
    }

    fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.depth == MAX_DEPTH {
            return too_deep(self.line());
        }
        self.depth += 1;
        let result = parse(self);
        self.depth -= 1;
        result
    }

    /// Items separated by commas, up to and including `close`.
    fn list<T>(
        &mut self,
        close: &str,
        mut item: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut items = Vec::new();
        while !self.at(close) {
            items.push(item(self)?);
            if !self.eat(",") {
                break;
            }
        }
        self.expect(close)?;
        Ok(items)
    }

    fn item(&mut self, unit: &mut Unit<'a>) -> Result<()> {
        if self.eat("struct") {
            unit.records.push(self.record()?);
        } else if self.eat("enum") {
            unit.globals.extend(self.enumeration()?);
        } else if self.at_function() {
            unit.functions.push(self.function()?);
        } else if !self.eat(";") {
            unit.globals.extend(self.declarations()?);
            self.expect(";")?;
        }
        Ok(())
    }

    fn at_function(&self) -> bool {
        let brackets = (1..).take_while(|&n| matches!(self.ahead(n).text, "[" | "]"));
        !self.at(";") && self.ahead(brackets.count() + 2).text == "("
    }

    fn record(&mut self) -> Result<Record<'a>> {
        let (line, name) = (self.line(), self.name()?);
        self.expect("{")?;
        let mut fields = Vec::new();
        while !self.eat("}") {
            fields.extend(self.declarations()?);
            self.expect(";")?;
        }
        Ok(Record { line, name, fields })
    }

    /// `enum { A, B = 5, C }` is short for `const int A = 0, B = 5, C = B + 1;`.
    fn enumeration(&mut self) -> Result<Vec<Declaration<'a>>> {
        self.expect("{")?;
        let mut previous = None;
        self.list("}", |parser| {
            let mut member = parser.declarator(Type::INT, true)?;
            let line = member.line;
            let implied = match previous.replace(member.name) {
                None => int(line, 0)?,
                Some(name) => {
                    let operands = [node(line, ExprKind::Name(name))?, int(line, 1)?];
                    node(line, ExprKind::Binary(Operator::Add, operands.into()))?
                }
            };
            member.value.get_or_insert(implied);
            Ok(member)
        })
    }

    fn function(&mut self) -> Result<Function<'a>> {
        let (line, result, name) = (self.line(), self.ty()?, self.name()?);
        self.expect("(")?;
        if self.ahead(1).text == ")" {
            self.eat("void");
        }
        let parameters = self.list(")", |parser| {
            let (is_const, ty) = (parser.eat("const"), parser.ty()?);
            parser.declarator(ty, is_const)
        })?;
        self.expect("{")?;
        let body = self.block()?;
        Ok(Function {
            line,
            result,
            name,
            parameters,
            body,
            end_line: self.previous_line(),
        })
    }

    fn base(token: &Token<'a>) -> Option<Base<'a>> {
        Some(match token.text {
            "void" => Base::Void,
            "bool" => Base::Bool,
            "byte" => Base::Byte,
            "int" => Base::Int,
            "float" => Base::Float,
            name if token.kind == Kind::Name => Base::Record(name),
            _ => return None,
        })
    }

    fn ty(&mut self) -> Result<Type<'a>> {
        let Some(mut ty) = Self::base(self.peek()).map(Type::of) else {
            return self.expected(self.line(), "a type");
        };
        self.position += 1;
        while self.at("[") && self.ahead(1).text == "]" {
            if ty.rank == MAX_DEPTH {
                return too_deep(self.line());
            }
            self.position += 2;
            ty = ty.array();
        }
        Ok(ty)
    }

    fn at_declaration(&self) -> bool {
        match Self::base(self.peek()) {
            Some(Base::Record(_)) => {
                let next = self.ahead(1);
                next.kind == Kind::Name || (next.text == "[" && self.ahead(2).text == "]")
            }
            Some(_) => true,
            None => self.at("const"),
        }
    }

    /// `const int a = 1, b = 2`, without the semicolon.
    fn declarations(&mut self) -> Result<Vec<Declaration<'a>>> {
        let (is_const, ty) = (self.eat("const"), self.ty()?);
        let mut declarations = vec![self.declarator(ty, is_const)?];
        while self.eat(",") {
            declarations.push(self.declarator(ty, is_const)?);
        }
        Ok(declarations)
    }

    fn declarator(&mut self, ty: Type<'a>, is_const: bool) -> Result<Declaration<'a>> {
        let (line, name) = (self.line(), self.name()?);
        if self.at("[") {
            return fault(
                line,
                format!("an array is written `{ty}[] {name} = new {ty}[length]`"),
            );
        }
        let value = self.eat("=").then(|| self.expr()).transpose()?;
        Ok(Declaration {
            line,
            is_const,
            ty,
            name,
            value,
        })
    }
}

fn node(line: u32, kind: ExprKind<'_>) -> Result<Expr<'_>> {
    let height = kind.operand_height() + 1;
    if height > MAX_DEPTH {
        return too_deep(line);
    }
    Ok(Expr { line, height, kind })
}

fn int<'a>(line: u32, value: i64) -> Result<Expr<'a>> {
    node(line, ExprKind::Literal(Constant::Int(value)))
}
