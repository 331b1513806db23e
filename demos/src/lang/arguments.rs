//! The arguments of `main`.

use super::vm::Slot;
use super::{Constant, Program};
use anyhow::{Context, Result, ensure};

/// A parameter of `main`.
pub struct Parameter {
    pub name: String,
    pub is_float: bool,
    pub default: Option<Constant>,
    /// Where `_start` finds the argument.
    pub slot: Slot,
}

impl Parameter {
    fn value(&self, text: Option<&String>) -> Result<Constant> {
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

impl Program {
    /// A value for each parameter of `main`, from the command line's words and then the defaults.
    pub fn arguments(&self, words: &[String]) -> Result<Vec<Constant>> {
        let (file, given, taken) = (&self.file, words.len(), self.parameters.len());
        ensure!(
            given <= taken,
            "{file}: too many arguments: {given}, but `main` takes {taken}"
        );
        let parameters = self.parameters.iter().enumerate();
        let values = parameters.map(|(index, parameter)| parameter.value(words.get(index)));
        values.collect::<Result<_>>().context(file.clone())
    }
}
