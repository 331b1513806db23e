//! The language's types.

use cranelift_codegen::ir::{self, types};
use std::fmt;

/// What is left of a type without its `[]`s.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Base<'a> {
    Void,
    Bool,
    Byte,
    Int,
    Float,
    Record(&'a str),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Type<'a> {
    pub base: Base<'a>,
    /// How many `[]`s follow the base.
    pub rank: u32,
}

impl<'a> Type<'a> {
    pub const VOID: Self = Self::of(Base::Void);
    pub const BOOL: Self = Self::of(Base::Bool);
    pub const BYTE: Self = Self::of(Base::Byte);
    pub const INT: Self = Self::of(Base::Int);
    pub const FLOAT: Self = Self::of(Base::Float);
    pub const TEXT: Self = Self::BYTE.array();

    pub const fn of(base: Base<'a>) -> Self {
        Self { base, rank: 0 }
    }

    pub const fn array(self) -> Self {
        let rank = self.rank + 1;
        Self { rank, ..self }
    }

    pub fn element(self) -> Option<Self> {
        let rank = self.rank.checked_sub(1)?;
        Some(Self { rank, ..self })
    }

    pub fn is_number(self) -> bool {
        self == Self::INT || self == Self::FLOAT
    }

    pub fn is_reference(self) -> bool {
        self.rank > 0 || matches!(self.base, Base::Record(_))
    }

    /// The type as it is held in a register or an array. References are 64 bits wide.
    pub fn clif(self) -> ir::Type {
        match self {
            Self::BOOL | Self::BYTE => types::I8,
            Self::FLOAT => types::F64,
            _ => types::I64,
        }
    }
}

impl fmt::Display for Type<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.base {
            Base::Void => "void",
            Base::Bool => "bool",
            Base::Byte => "byte",
            Base::Int => "int",
            Base::Float => "float",
            Base::Record(name) => name,
        })?;
        (0..self.rank).try_for_each(|_| f.write_str("[]"))
    }
}
