//! A function to look into, from a dump, a log or a demo program.

use super::target::{Choices, Header, Setting, Target};
use super::unit::Unit;
use super::words::function_start;
use super::{log, split};
use crate::clif::flow::instructions;
use crate::input::{self, Source};
use crate::lang::{self, FrontEnd, NamedFunction};
use anyhow::Result;
use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Function, Inst};
use cranelift_codegen::isa::OwnedTargetIsa;
use std::path::Path;

/// What the command line says of how to read.
pub struct Setup<'a> {
    pub target: Option<&'a Target>,
    pub settings: &'a [Setting],
    pub front_end: FrontEnd,
}

pub struct Subject<'a>(Kind<'a>);

enum Kind<'a> {
    Clif(Unit<'a>),
    Demo {
        file: &'a str,
        function: Box<NamedFunction>,
        isa: OwnedTargetIsa,
    },
}

/// A function as it enters Cranelift.
pub struct Loaded<'a> {
    pub name: String,
    pub func: Function,
    pub isa: OwnedTargetIsa,
    /// Each instruction's line in the file.
    pub lines: SecondaryMap<Inst, usize>,
    /// Each instruction as the file has it. A demo program has none.
    pub texts: SecondaryMap<Inst, &'a str>,
    /// The settings that it needed and no one gave, as `name=value`.
    pub inferred: Vec<String>,
    /// A word of a newer Cranelift that fences stand in for.
    pub imitated: Option<&'static str>,
}

/// Reads a file that may be a log, with colours, stray bytes and no-break spaces.
pub fn source(path: &Path) -> Result<Source> {
    let mut source = input::read_leniently(path, has_function)?;
    strip_colours(&mut source.text);
    if source.text.lines().any(|line| line.starts_with("{\"")) {
        let bare = |line| log::unwrapped(line).unwrap_or_else(|| line.to_owned()) + "\n";
        source.text = source.text.lines().map(bare).collect();
        strip_colours(&mut source.text);
    }
    // A web page that shows a log keeps its indentation with these.
    if source.text.contains('\u{a0}') {
        source.text = source.text.replace('\u{a0}', " ");
    }
    Ok(source)
}

fn strip_colours(text: &mut String) {
    if text.contains('\x1b') {
        // Line by line, so that a sequence that is cut short swallows no more than its own.
        let plain = |line| format!("{}\n", anstream::adapter::strip_str(line));
        *text = text.lines().map(plain).collect();
    }
}

fn has_function(text: &str) -> bool {
    text.lines().any(|line| function_start(line).is_some())
}

/// Every demo program has a `main`, and no CLIF function outside a comment.
fn is_demo(source: &Source) -> bool {
    match source.name.rsplit_once('.') {
        Some((_, "toy")) => true,
        Some((_, "clif" | "log")) => false,
        _ => {
            source.text.contains("main") && source.text.contains('{') && !has_function(&source.text)
        }
    }
}

impl<'a> Subject<'a> {
    /// The functions of `source`, with an error in place of each that cannot be made out.
    pub fn all(source: &'a Source, setup: &Setup) -> Vec<Result<Self>> {
        let choices = Choices {
            target: setup.target,
            settings: setup.settings,
        };
        if !is_demo(source) {
            let units = split::units(source, &choices).into_iter();
            return units.map(|unit| unit.map(Kind::Clif).map(Self)).collect();
        }
        match Self::translate(source, &choices, setup.front_end) {
            Ok(subjects) => subjects.into_iter().map(Ok).collect(),
            Err(error) => vec![Err(error)],
        }
    }

    fn translate(source: &'a Source, choices: &Choices, front_end: FrontEnd) -> Result<Vec<Self>> {
        let isa = Header::new()?.finish(choices)?.isa;
        let program = lang::translate(&source.name, &source.text, &*isa, front_end)?;
        let subject = |function| {
            Self(Kind::Demo {
                file: &source.name,
                function: Box::new(function),
                isa: isa.clone(),
            })
        };
        Ok(program.functions.into_iter().map(subject).collect())
    }

    pub fn load(&self) -> Result<Loaded<'_>> {
        Ok(match &self.0 {
            Kind::Clif(unit) => {
                let (parsed, texts) = (unit.load()?, unit.instructions());
                let rows = || parsed.rows.iter();
                Loaded {
                    name: parsed.func.name.to_string(),
                    lines: rows()
                        .map(|(inst, &row)| (inst, unit.line_of(row)))
                        .collect(),
                    texts: rows().map(|(inst, &row)| (inst, texts[row])).collect(),
                    func: parsed.func,
                    isa: parsed.isa,
                    inferred: parsed.inferred,
                    imitated: parsed.imitated,
                }
            }
            Kind::Demo { function, isa, .. } => {
                let func = function.func.clone();
                // Its source locations are lines.
                let line = |inst| match func.srcloc(inst) {
                    location if location.is_default() => (inst, function.line as usize),
                    location => (inst, location.bits() as usize),
                };
                let insts = instructions(&func).map(|(_, inst)| inst);
                Loaded {
                    name: function.name.clone(),
                    lines: insts.map(line).collect(),
                    texts: SecondaryMap::new(),
                    func,
                    isa: isa.clone(),
                    inferred: Vec::new(),
                    imitated: None,
                }
            }
        })
    }

    pub fn is_demo(&self) -> bool {
        matches!(self.0, Kind::Demo { .. })
    }

    /// Its name as it is written, which is known even if it cannot be loaded.
    pub fn name(&self) -> &str {
        match &self.0 {
            Kind::Clif(unit) => unit.name(),
            Kind::Demo { function, .. } => &function.name,
        }
    }

    /// What a log or a comment calls it, besides its own name.
    pub fn label(&self) -> Option<&'a str> {
        match &self.0 {
            Kind::Clif(unit) => unit.label,
            Kind::Demo { .. } => None,
        }
    }

    pub fn file(&self) -> &'a str {
        match self.0 {
            Kind::Clif(Unit { file, .. }) | Kind::Demo { file, .. } => file,
        }
    }

    pub fn line(&self) -> usize {
        match &self.0 {
            Kind::Clif(unit) => unit.line,
            Kind::Demo { function, .. } => function.line as usize,
        }
    }

    /// `file:line` of the function's first line.
    pub fn place(&self) -> String {
        format!("{}:{}", self.file(), self.line())
    }
}
