//! The demo language's front end: source text to CLIF.

mod arguments;
mod ast;
mod constant;
mod evaluate;
mod fault;
mod front_end;
pub mod lexer;
mod lower;
mod parser;
mod program;
mod symbols;
mod types;
pub mod vm;

use anyhow::anyhow;
use cranelift_codegen::isa::TargetIsa;
use fault::Fault;

pub use constant::Constant;
pub use front_end::FrontEnd;
pub use program::{NamedFunction, Program};
pub use symbols::START;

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
