//! A function to look into, from a CLIF file or a demo program.

use super::split;
use super::target::{Header, Target};
use super::unit::{Lines, Unit};
use crate::input::Source;
use crate::lang::{self, NamedFunction};
use anyhow::Result;
use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::OwnedTargetIsa;

pub enum Subject<'a> {
    Clif(Unit<'a>),
    Demo {
        file: &'a str,
        function: Box<NamedFunction>,
        isa: OwnedTargetIsa,
    },
}

/// A function as it enters Cranelift.
pub struct Loaded {
    pub name: String,
    pub func: Function,
    /// For CLIF. A demo program's source locations are its lines.
    pub lines: Option<Lines>,
}

pub fn all<'a>(source: &'a Source, target: Option<&Target>) -> Result<Vec<Subject<'a>>> {
    if is_clif(source) {
        let units = split::units(source, target)?;
        return Ok(units.into_iter().map(Subject::Clif).collect());
    }
    let isa = Header::new()?.finish(target)?.isa;
    let program = lang::translate(&source.name, &source.text, &*isa, lang::FrontEnd::default())?;
    let subject = |function| Subject::Demo {
        file: &source.name,
        function: Box::new(function),
        isa: isa.clone(),
    };
    Ok(program.functions.into_iter().map(subject).collect())
}

fn is_clif(source: &Source) -> bool {
    let first_word = source.text.split_whitespace().next().unwrap_or_default();
    match source.name.rsplit_once('.') {
        Some((_, "clif")) => true,
        Some((_, "toy")) => false,
        _ => first_word.starts_with(';') || split::OPENING_WORDS.contains(&first_word),
    }
}

impl Subject<'_> {
    pub fn load(&self) -> Result<Loaded> {
        Ok(match self {
            Self::Clif(unit) => {
                let (func, lines) = unit.load()?;
                Loaded {
                    name: func.name.to_string(),
                    func,
                    lines: Some(lines),
                }
            }
            Self::Demo { function, .. } => Loaded {
                name: function.name.clone(),
                func: function.func.clone(),
                lines: None,
            },
        })
    }

    pub fn isa(&self) -> &OwnedTargetIsa {
        match self {
            Self::Clif(unit) => &unit.machine.isa,
            Self::Demo { isa, .. } => isa,
        }
    }

    pub fn file(&self) -> &str {
        match self {
            Self::Clif(Unit { file, .. }) | Self::Demo { file, .. } => file,
        }
    }

    pub fn line(&self) -> usize {
        match self {
            Self::Clif(unit) => unit.line,
            Self::Demo { function, .. } => function.line as usize,
        }
    }

    /// `file:line` of the function's first line.
    pub fn place(&self) -> String {
        format!("{}:{}", self.file(), self.line())
    }
}
