//! One function of a CLIF file: parsing, verifying, and the lines to blame.

use super::guard::guarded;
use super::target::Machine;
use anyhow::{Context, Result, anyhow, bail};
use cranelift_codegen::ir::Function;
use cranelift_codegen::ir::entities::AnyEntity;
use cranelift_codegen::verify_function;
use cranelift_reader::{ParseOptions, ParseResult, SourceMap};

/// The text of one function.
pub struct Unit<'a> {
    pub file: &'a str,
    /// The line on which `text` starts.
    pub line: usize,
    pub text: &'a str,
    pub machine: Machine,
}

/// Where a function's entities are written.
pub struct Lines {
    map: SourceMap,
    first: usize,
}

impl Lines {
    pub fn of(&self, entity: impl Into<AnyEntity>) -> Option<usize> {
        let location = self.map.location(entity.into())?;
        Some(self.first + location.line_number.saturating_sub(1))
    }
}

impl Unit<'_> {
    /// The function, which the verifier has accepted.
    pub fn load(&self) -> Result<(Function, Lines)> {
        let (func, map) = match guarded(|| Ok(self.parse(self.text))) {
            Ok(Ok(Some(parsed))) => parsed,
            Ok(Ok(None)) => bail!("{}: expected a function", self.place()),
            Ok(Err(error)) => {
                let line = self.line + error.location.line_number.saturating_sub(1);
                bail!("{}:{line}: {}", self.file, error.message)
            }
            Err(panic) => bail!("{}:{}: {panic}", self.file, self.line_of_panic()),
        };
        let first = self.line;
        let lines = Lines { map, first };
        self.verify(&func, &lines)?;
        Ok((func, lines))
    }

    /// `file:line` of the function's first line.
    pub fn place(&self) -> String {
        format!("{}:{}", self.file, self.line)
    }

    fn parse(&self, text: &str) -> ParseResult<Option<(Function, SourceMap)>> {
        let options = ParseOptions {
            default_calling_convention: self.machine.call_conv,
            ..ParseOptions::default()
        };
        let mut file = cranelift_reader::parse_test(text, options)?;
        let parsed = file.functions.pop();
        Ok(parsed.map(|(func, details)| (func, details.map)))
    }

    /// A panic names no line, so this finds the shortest beginning of the text that also panics.
    fn line_of_panic(&self) -> usize {
        let ends: Vec<_> = self.text.match_indices('\n').map(|(at, _)| at).collect();
        let survives = |&end: &usize| guarded(|| Ok(self.parse(&self.text[..end]))).is_ok();
        self.line + ends.partition_point(survives)
    }

    fn verify(&self, func: &Function, lines: &Lines) -> Result<()> {
        let name = &func.name;
        if func.layout.entry_block().is_none() {
            bail!("{}: {name} has no blocks", self.place());
        }
        let refusal = format!("{name} fails Cranelift's verifier");
        let verdict = guarded(|| Ok(verify_function(func, &*self.machine.isa)))
            .with_context(|| format!("{}: {refusal}", self.place()))?;
        verdict.map_err(|errors| {
            let messages = errors.0.iter().take(MAX_ERRORS).map(|error| {
                let line = lines.of(error.location).unwrap_or(self.line);
                format!("{}:{line}: {refusal}: {}", self.file, error.message)
            });
            anyhow!(messages.collect::<Vec<_>>().join("\n       "))
        })
    }
}

/// How many of the verifier's errors are shown for one function.
const MAX_ERRORS: usize = 5;
