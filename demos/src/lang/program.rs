//! What the front end makes.

use super::arguments::Parameter;
use super::constant::Constant;
use super::vm::Slot;
use anyhow::{Context, Result, ensure};
use cranelift_codegen::ir::Function;

/// A translated program. Its source locations are line numbers.
pub struct Program {
    /// The file's name, for messages.
    pub file: String,
    /// The functions in source order, then `_start`, which sets the globals and calls `main`.
    pub functions: Vec<NamedFunction>,
    /// The parameters of `main`.
    pub parameters: Vec<Parameter>,
    /// The string literals, each with the slot that must point at it.
    pub strings: Vec<(Slot, Vec<u8>)>,
    /// The size of the [`vm`](super::vm) context.
    pub slot_count: usize,
}

/// One function, as the front end built it.
pub struct NamedFunction {
    pub name: String,
    /// The line of its header.
    pub line: u32,
    pub func: Function,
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
