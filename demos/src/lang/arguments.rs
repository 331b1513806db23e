//! The arguments of `main`.

use super::constant::Constant;
use super::vm::Slot;
use anyhow::{Context, Result};

/// A parameter of `main`.
pub struct Parameter {
    pub name: String,
    pub is_float: bool,
    pub default: Option<Constant>,
    /// Where `_start` finds the argument.
    pub slot: Slot,
}

impl Parameter {
    pub(super) fn value(&self, text: Option<&String>) -> Result<Constant> {
        let name = &self.name;
        let Some(text) = text else {
            return self
                .default
                .with_context(|| format!("`main` needs an argument for `{name}`"));
        };
        let (value, kind) = match self.is_float {
            true => (text.parse().ok().map(Constant::Float), "a `float`"),
            false => (text.parse().ok().map(Constant::Int), "an `int`"),
        };
        value.with_context(|| format!("the argument for `{name}` must be {kind}, not `{text}`"))
    }
}
