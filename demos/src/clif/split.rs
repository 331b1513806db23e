//! Cuts a CLIF file into its functions without parsing them.

use super::guard::guarded;
use super::target::{Header, Machine, Target};
use super::unit::Unit;
use crate::input::Source;
use anyhow::{Context, Result, bail, ensure};

/// Cranelift's reader makes every entity up to the highest number that it sees, so `v4000000000`
/// alone would take 32 GB.
const VALUE_NUMBERS: u64 = 4_000_000;
/// The reader's own limit for blocks, which it checks only after making them.
const OTHER_NUMBERS: u64 = 100_000;

/// What a CLIF file can begin with.
pub const OPENING_WORDS: [&str; 5] = ["function", "set", "target", "test", "feature"];

/// The functions of `source`. A header after a function starts afresh, so files can be joined.
pub fn units<'a>(source: &'a Source, target: Option<&Target>) -> Result<Vec<Unit<'a>>> {
    let mut scanner = Scanner {
        rest: &source.text,
        line: 1,
    };
    let mut units = Vec::new();
    while scanner.skip_blanks() {
        let machine = scanner.header(&source.name, target)?;
        while scanner.skip_blanks() && scanner.word() == "function" {
            let line = scanner.line;
            let text = scanner.function();
            units.push(Unit {
                file: &source.name,
                line,
                text: text.with_context(|| format!("{}:{}", source.name, scanner.line))?,
                machine: machine.clone(),
            });
        }
    }
    ensure!(!units.is_empty(), "{}: there is no function", source.name);
    Ok(units)
}

struct Scanner<'a> {
    rest: &'a str,
    line: usize,
}

impl<'a> Scanner<'a> {
    fn header(&mut self, file: &str, target: Option<&Target>) -> Result<Machine> {
        let mut header = Header::new()?;
        let mut line = self.line;
        while self.skip_blanks() && self.word() != "function" {
            line = self.line;
            let keyword = self.take(self.word().len());
            let rest = self.take_until(&[';', '\n']);
            guarded(|| header.read(keyword, rest)).with_context(|| format!("{file}:{line}"))?;
        }
        guarded(|| header.finish(target)).with_context(|| format!("{file}:{line}"))
    }

    /// Takes everything up to the closing brace. Braces do not nest in CLIF.
    fn function(&mut self) -> Result<&'a str> {
        let start = self.rest;
        let mut line = self.line;
        while self.skip_blanks() {
            line = self.line;
            let word = self.take(self.word().len());
            if !word.is_empty() {
                check_entity_number(word)?;
                continue;
            }
            match self.take(self.rest.ceil_char_boundary(1)) {
                "}" => return Ok(&start[..start.len() - self.rest.len()]),
                "\"" => {
                    self.take_until(&['"']);
                    self.take(self.rest.len().min(1));
                }
                _ => {}
            }
        }
        self.line = line;
        bail!("the file ends inside a function: expected `}}`")
    }

    /// Skips spaces and comments, and says whether anything follows.
    fn skip_blanks(&mut self) -> bool {
        loop {
            self.take(self.rest.len() - self.rest.trim_start().len());
            if !self.rest.starts_with(';') {
                return !self.rest.is_empty();
            }
            self.take_until(&['\n']);
        }
    }

    /// The word or `%name` that comes next, which may be empty.
    fn word(&self) -> &'a str {
        let bytes = self.rest.bytes().enumerate();
        let word = bytes.take_while(|&(at, byte)| {
            byte.is_ascii_alphanumeric() || byte == b'_' || (byte == b'%' && at == 0)
        });
        &self.rest[..word.count()]
    }

    fn take_until(&mut self, ends: &[char]) -> &'a str {
        self.take(self.rest.find(ends).unwrap_or(self.rest.len()))
    }

    fn take(&mut self, length: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(length);
        self.line += taken.bytes().filter(|&byte| byte == b'\n').count();
        self.rest = rest;
        taken
    }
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
