//! The syntax tree. Names borrow from the source text.

use super::constant::Constant;
use super::types::Type;

#[derive(Default)]
pub struct Unit<'a> {
    pub records: Vec<Record<'a>>,
    pub globals: Vec<Declaration<'a>>,
    pub functions: Vec<Function<'a>>,
}

pub struct Record<'a> {
    pub line: u32,
    pub name: &'a str,
    pub fields: Vec<Declaration<'a>>,
}

/// A variable, a field or a parameter.
pub struct Declaration<'a> {
    pub line: u32,
    pub is_const: bool,
    pub ty: Type<'a>,
    pub name: &'a str,
    pub value: Option<Expr<'a>>,
}

pub struct Function<'a> {
    pub line: u32,
    pub result: Type<'a>,
    pub name: &'a str,
    pub parameters: Vec<Declaration<'a>>,
    pub body: Vec<Stmt<'a>>,
    /// The line of the closing brace.
    pub end_line: u32,
}

pub struct Stmt<'a> {
    pub line: u32,
    pub kind: StmtKind<'a>,
}

pub enum StmtKind<'a> {
    Block(Vec<Stmt<'a>>),
    Declare(Vec<Declaration<'a>>),
    /// `target = value`, or with an operator, `target += value` and the like.
    Assign(Box<Expr<'a>>, Option<Operator>, Box<Expr<'a>>),
    Evaluate(Expr<'a>),
    If(Expr<'a>, Box<Stmt<'a>>, Option<Box<Stmt<'a>>>),
    Loop(Box<Loop<'a>>),
    Switch(Expr<'a>, Vec<Case<'a>>),
    Break,
    Continue,
    Return(Option<Expr<'a>>),
}

/// A `while`, `do` or `for` loop.
pub struct Loop<'a> {
    pub condition: Option<Expr<'a>>,
    pub tests_first: bool,
    pub step: Option<Stmt<'a>>,
    pub body: Stmt<'a>,
}

pub struct Case<'a> {
    pub line: u32,
    /// `None` for `default`.
    pub label: Option<Expr<'a>>,
    pub body: Vec<Stmt<'a>>,
}

pub struct Expr<'a> {
    pub line: u32,
    /// The height of this tree, which bounds every recursion over it.
    pub height: u32,
    pub kind: ExprKind<'a>,
}

pub enum ExprKind<'a> {
    Literal(Constant),
    Text(Vec<u8>),
    Name(&'a str),
    Negate(Box<Expr<'a>>),
    Not(Box<Expr<'a>>),
    Complement(Box<Expr<'a>>),
    Cast(Type<'a>, Box<Expr<'a>>),
    Binary(Operator, Box<[Expr<'a>; 2]>),
    Conditional(Box<[Expr<'a>; 3]>),
    Index(Box<[Expr<'a>; 2]>),
    Field(Box<Expr<'a>>, &'a str),
    Call(&'a str, Vec<Expr<'a>>),
    NewRecord(Type<'a>, Vec<Expr<'a>>),
    /// The element type, the length, and what to evaluate for each element.
    NewArray(Type<'a>, Box<Expr<'a>>, Option<Box<Expr<'a>>>),
    /// `{a, b, c}`, which takes its array type from where it stands.
    List(Vec<Expr<'a>>),
}

impl ExprKind<'_> {
    /// The height of the tallest operand.
    pub fn operand_height(&self) -> u32 {
        let tallest = |operands: &[Expr]| operands.iter().map(|e| e.height).max().unwrap_or(0);
        match self {
            Self::Literal(_) | Self::Text(_) | Self::Name(_) => 0,
            Self::Negate(operand)
            | Self::Not(operand)
            | Self::Complement(operand)
            | Self::Cast(_, operand)
            | Self::Field(operand, _)
            | Self::NewArray(_, operand, None) => operand.height,
            Self::NewArray(_, length, Some(fill)) => length.height.max(fill.height),
            Self::Binary(_, operands) | Self::Index(operands) => tallest(&**operands),
            Self::Conditional(operands) => tallest(&**operands),
            Self::Call(_, operands) | Self::NewRecord(_, operands) | Self::List(operands) => {
                tallest(operands)
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    Or,
    And,
    BitOr,
    BitXor,
    BitAnd,
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    ShiftLeft,
    ShiftRight,
    ShiftRightLogical,
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
}

impl Operator {
    /// Each operator with its spelling and C's precedence.
    const TABLE: [(Self, &'static str, u8); 19] = [
        (Self::Or, "||", 1),
        (Self::And, "&&", 2),
        (Self::BitOr, "|", 3),
        (Self::BitXor, "^", 4),
        (Self::BitAnd, "&", 5),
        (Self::Equal, "==", 6),
        (Self::NotEqual, "!=", 6),
        (Self::Less, "<", 7),
        (Self::LessOrEqual, "<=", 7),
        (Self::Greater, ">", 7),
        (Self::GreaterOrEqual, ">=", 7),
        (Self::ShiftLeft, "<<", 8),
        (Self::ShiftRight, ">>", 8),
        (Self::ShiftRightLogical, ">>>", 8),
        (Self::Add, "+", 9),
        (Self::Subtract, "-", 9),
        (Self::Multiply, "*", 10),
        (Self::Divide, "/", 10),
        (Self::Remainder, "%", 10),
    ];

    /// The operator spelled `symbol`, and its precedence.
    pub fn parse(symbol: &str) -> Option<(Self, u8)> {
        let row = Self::TABLE.iter().find(|row| row.1 == symbol)?;
        Some((row.0, row.2))
    }

    pub fn symbol(self) -> &'static str {
        Self::TABLE[self as usize].1
    }
}
