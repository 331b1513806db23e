//! Values known at compile time: `const` globals, `case` labels and default arguments.

use super::types::Type;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Constant {
    Bool(bool),
    Int(i64),
    Float(f64),
}

impl Constant {
    /// The value as a slot holds it.
    pub fn bits(self) -> u64 {
        match self {
            Self::Bool(value) => value.into(),
            Self::Int(value) => value.cast_unsigned(),
            Self::Float(value) => value.to_bits(),
        }
    }

    pub(super) fn ty<'a>(self) -> Type<'a> {
        match self {
            Self::Bool(_) => Type::BOOL,
            Self::Int(_) => Type::INT,
            Self::Float(_) => Type::FLOAT,
        }
    }

    /// The value as a `ty`, if it converts without a cast.
    pub(super) fn convert(self, ty: Type) -> Option<Self> {
        match (self, ty) {
            (Self::Int(value), Type::FLOAT) => Some(Self::Float(value as f64)),
            _ => (self.ty() == ty).then_some(self),
        }
    }
}
