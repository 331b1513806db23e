//! The demo language's front end: source text to CLIF.

mod arguments;
mod ast;
mod constant;
mod front_end;
#[cfg(test)]
mod fuzz;
mod lexer;
mod lower;
mod parser;
mod symbols;
mod types;
pub mod vm;

use anyhow::anyhow;
use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::TargetIsa;

pub use arguments::Parameter;
pub use constant::Constant;
pub use front_end::FrontEnd;

/// A translated program. Its source locations are line numbers.
pub struct Program {
    /// The file's name, for messages.
    pub file: String,
    /// The functions in source order, then `_start`, which sets the globals and calls `main`.
    pub functions: Vec<NamedFunction>,
    /// The parameters of `main`.
    pub parameters: Vec<Parameter>,
    /// The string literals, each with the slot that must point at it.
    pub strings: Vec<(vm::Slot, Vec<u8>)>,
    /// The size of the [`vm`] context.
    pub slot_count: usize,
}

/// One function, as the front end built it.
pub struct NamedFunction {
    pub name: String,
    /// The line of its header.
    pub line: u32,
    pub func: Function,
}

/// A fault in the source text.
#[derive(Debug)]
struct Fault {
    line: u32,
    message: String,
}

type Result<T> = std::result::Result<T, Fault>;

fn fault<T>(line: u32, message: impl Into<String>) -> Result<T> {
    let message = message.into();
    Err(Fault { line, message })
}

/// Translates the text of `file` for `isa`. An error reads `file:line: cause`.
pub fn translate(
    file: &str,
    text: &str,
    isa: &dyn TargetIsa,
    front_end: FrontEnd,
) -> anyhow::Result<Program> {
    lexer::tokenize(text)
        .and_then(|tokens| parser::parse(&tokens))
        .and_then(|unit| lower::program(file, &unit, isa, front_end))
        .map_err(|Fault { line, message }| anyhow!("{file}:{line}: {message}"))
}
