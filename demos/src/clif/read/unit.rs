//! One function of a dump: parsing, verifying, and the lines to blame.

use super::names::Names;
use super::target::Machine;
use super::upgrade::upgrade;
use super::versions;
use super::words::{instruction, words};
use crate::clif::flow::instructions;
use crate::clif::guard::guarded;
use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::entities::AnyEntity;
use cranelift_codegen::ir::{Function, Inst};
use cranelift_codegen::isa::OwnedTargetIsa;
use cranelift_codegen::verify_function;
use cranelift_reader::{ParseOptions, ParseResult, SourceMap};
use std::borrow::Cow;
use std::sync::Arc;

/// Cranelift's reader makes every entity up to the highest number that it sees, so `v4000000000`
/// alone would take 32 GB.
const VALUE_NUMBERS: u64 = 4_000_000;
/// The reader's own limit for blocks, which it checks only after making them.
const OTHER_NUMBERS: u64 = 100_000;
/// How many of the verifier's errors are shown for one function.
const MAX_ERRORS: usize = 5;

/// The text of one function.
pub struct Unit<'a> {
    pub file: &'a str,
    /// The line on which `text` starts.
    pub line: usize,
    pub text: Cow<'a, str>,
    /// Whether the file has all of it on that line, as a JSON log does.
    pub is_one_line: bool,
    /// What a log or a comment calls it.
    pub label: Option<&'a str>,
    /// Its position in the file.
    pub ordinal: u32,
    pub machine: Arc<Machine>,
}

/// A function that the verifier has accepted.
pub struct Parsed {
    pub func: Function,
    pub isa: OwnedTargetIsa,
    /// Each instruction's line within the unit's text, from zero.
    pub rows: SecondaryMap<Inst, usize>,
    /// The settings that it needed and no one gave, as `name=value`.
    pub inferred: Vec<String>,
    /// See [`Upgraded::imitated`](super::upgrade::Upgraded::imitated).
    pub imitated: Option<&'static str>,
}

impl Unit<'_> {
    pub fn load(&self) -> Result<Parsed> {
        self.check_entity_numbers()?;
        let (text, names) = Names::protect(&self.text, self.ordinal);
        let isa = &*self.machine.isa;
        let mut upgraded = None;
        let (mut func, map) = self.parse(&text).or_else(|error| {
            upgraded = upgrade(&text, isa.pointer_type());
            self.parse(&upgraded.as_ref().ok_or(error)?.text)
        })?;
        names.restore(&mut func);
        let name = func.name.to_string();
        ensure!(
            func.layout.entry_block().is_some(),
            "{}: {name} has no blocks",
            self.place(0)
        );
        let mut rows = rows(&func, &map);
        if let Some(upgraded) = &upgraded {
            let expand = || upgraded.pending.expand(&mut func, isa, &mut rows);
            guarded(expand).with_context(|| self.place(0))?;
        }
        let (isa, inferred) = self
            .machine
            .for_function(&func)
            .with_context(|| self.place(0))?;
        let imitated = upgraded.and_then(|upgraded| upgraded.imitated);
        let parsed = Parsed {
            func,
            isa,
            rows,
            inferred,
            imitated,
        };
        self.verify(&parsed, &map)?;
        Ok(parsed)
    }

    pub fn name(&self) -> &str {
        let (_, rest) = self.text.split_once("function").unwrap_or_default();
        rest.split('(').next().unwrap_or_default().trim()
    }

    /// The line of the file that has this row of the text.
    pub fn line_of(&self, row: usize) -> usize {
        if self.is_one_line {
            self.line
        } else {
            self.line + row
        }
    }

    /// The instruction on each row, as the file has it.
    pub fn instructions(&self) -> Vec<&str> {
        self.text.lines().map(instruction).collect()
    }

    fn place(&self, row: usize) -> String {
        format!("{}:{}", self.file, self.line_of(row))
    }

    fn parse(&self, text: &str) -> Result<(Function, SourceMap)> {
        match guarded(|| Ok(self.read(text))) {
            Ok(Ok(Some(parsed))) => Ok(parsed),
            Ok(Ok(None)) => bail!("{}: expected a function", self.place(0)),
            Ok(Err(error)) => {
                Err(self.refusal(error.location.line_number.saturating_sub(1), &error.message))
            }
            Err(panic) => bail!("{}: {panic}", self.place(self.row_of_panic(text))),
        }
    }

    fn refusal(&self, row: usize, message: &str) -> Error {
        let line = self.text.lines().nth(row).unwrap_or_default();
        match versions::advice(line, message) {
            Some(advice) => anyhow!("{}: {message} ({advice})", self.place(row)),
            None => anyhow!("{}: {message}", self.place(row)),
        }
    }

    fn read(&self, text: &str) -> ParseResult<Option<(Function, SourceMap)>> {
        let options = ParseOptions {
            default_calling_convention: self.machine.call_conv,
            ..ParseOptions::default()
        };
        let mut file = cranelift_reader::parse_test(text, options)?;
        let parsed = file.functions.pop();
        Ok(parsed.map(|(func, details)| (func, details.map)))
    }

    /// A panic names no line, so this finds the shortest beginning of the text that also panics.
    fn row_of_panic(&self, text: &str) -> usize {
        let ends: Vec<_> = text.match_indices('\n').map(|(at, _)| at).collect();
        ends.partition_point(|&end| guarded(|| Ok(self.read(&text[..end]))).is_ok())
    }

    fn verify(&self, parsed: &Parsed, map: &SourceMap) -> Result<()> {
        let refusal = format!("{} fails Cranelift's verifier", parsed.func.name);
        let verdict = guarded(|| Ok(verify_function(&parsed.func, &*parsed.isa)))
            .with_context(|| format!("{}: {refusal}", self.place(0)))?;
        verdict.map_err(|errors| {
            let messages = errors.0.iter().take(MAX_ERRORS).map(|error| {
                let row = match error.location {
                    AnyEntity::Inst(inst) => parsed.rows[inst],
                    other => row(map, other),
                };
                format!("{}: {refusal}: {}", self.place(row), error.message)
            });
            anyhow!(messages.collect::<Vec<_>>().join("\n       "))
        })
    }

    fn check_entity_numbers(&self) -> Result<()> {
        for (row, line) in self.text.lines().enumerate() {
            let mut words = words(line).map(|(_, word)| word);
            words
                .try_for_each(check_entity_number)
                .with_context(|| self.place(row))?;
        }
        Ok(())
    }
}

fn row(map: &SourceMap, entity: AnyEntity) -> usize {
    map.location(entity)
        .map_or(0, |at| at.line_number.saturating_sub(1))
}

fn rows(func: &Function, map: &SourceMap) -> SecondaryMap<Inst, usize> {
    let insts = instructions(func).map(|(_, inst)| inst);
    insts.map(|inst| (inst, row(map, inst.into()))).collect()
}

fn check_entity_number(word: &str) -> Result<()> {
    let kind = word.trim_end_matches(|letter: char| letter.is_ascii_digit());
    // The reader ends a source location at its last hexadecimal digit, so `@1fv9` holds `v9`.
    let limit = match kind {
        _ if kind.ends_with('v') && kind != "gv" => VALUE_NUMBERS,
        "block" | "ss" | "dss" | "dt" | "gv" | "sig" | "fn" => OTHER_NUMBERS,
        _ => return Ok(()),
    };
    let number = &word[kind.len()..];
    ensure!(
        word.starts_with('%') || number.is_empty() || number.parse().is_ok_and(|n: u64| n < limit),
        "the number of `{word:.40}` is past the limit: it must be below {limit}"
    );
    Ok(())
}
