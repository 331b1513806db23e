//! Cuts a dump or a log into its functions without parsing them.

use super::log;
use super::target::{Choices, Header, Machine};
use super::unit::Unit;
use super::words::{code, find_unquoted, function_start, number, words};
use crate::input::Source;
use crate::output;
use anyhow::{Context, Error, Result, anyhow};
use std::borrow::Cow;
use std::sync::Arc;

/// What the lines of a header begin with.
const DIRECTIVES: [&str; 4] = ["set", "target", "test", "feature"];

/// How Wasmtime's `--emit-clif` names a function, in a comment above it.
const WASMTIME_LABEL: &str = "Intermediate Representation of function <";

/// A line of a header: its number, its first word and the rest.
type Directive<'a> = (usize, &'a str, &'a str);

/// The functions of `source`, with an error in place of each that cannot be made out.
pub fn units<'a>(source: &'a Source, choices: &Choices) -> Vec<Result<Unit<'a>>> {
    let mut scanner = Scanner {
        source,
        lines: source.text.lines().collect(),
        next: 0,
        header: Vec::new(),
        headers: Vec::new(),
        label: None,
        found: Vec::new(),
        strays: Vec::new(),
        headless: Vec::new(),
    };
    while let Some(line) = scanner.lines.get(scanner.next) {
        scanner.take(line);
    }
    scanner.finish(choices)
}

/// A function, before its header is read.
struct Found<'a> {
    line: usize,
    /// `Err` has the line at which it breaks off.
    text: Result<Cow<'a, str>, usize>,
    is_one_line: bool,
    label: Option<&'a str>,
    is_logged: bool,
    /// An index into `Scanner::headers`.
    header: usize,
}

struct Scanner<'a> {
    source: &'a Source,
    lines: Vec<&'a str>,
    /// An index into `lines`, which is also the number of the line before it.
    next: usize,
    /// The directives since the last function.
    header: Vec<Directive<'a>>,
    headers: Vec<Vec<Directive<'a>>>,
    label: Option<&'a str>,
    found: Vec<Found<'a>>,
    /// The lines that are no CLIF.
    strays: Vec<usize>,
    /// The first line of each run of blocks that is outside any function.
    headless: Vec<usize>,
}

impl<'a> Scanner<'a> {
    /// Takes the line, or the function that begins in it.
    fn take(&mut self, line: &'a str) {
        let trimmed = line.trim();
        let (keyword, rest) =
            (code(trimmed).split_once(char::is_whitespace)).unwrap_or((code(trimmed), ""));
        if keyword.is_empty() {
            let label = trimmed.split_once(WASMTIME_LABEL);
            self.label = label
                .and_then(|(_, rest)| rest.strip_suffix(">:"))
                .or(self.label);
        } else if keyword == "function"
            && (function_start(trimmed) == Some(0) || rest.contains('{'))
        {
            return self.plain_function();
        } else if let Some(start) = log::header(line) {
            return self.logged_function(line, start);
        } else if let Some(label) = log::label_in(line) {
            self.label = Some(label);
            self.add(self.next, Err(self.next + 1), false, true);
        } else if DIRECTIVES.contains(&keyword) {
            self.header.push((self.next + 1, keyword, rest));
        } else {
            self.stray(trimmed);
        }
        self.next += 1;
    }

    fn stray(&mut self, line: &str) {
        let is_block = line.starts_with("block")
            && code(line).trim_end().ends_with(':')
            && words(line)
                .next()
                .is_some_and(|(_, word)| number(word, "block").is_some());
        let last_function = self.found.last().map(|found| found.line);
        if is_block
            && self
                .headless
                .last()
                .is_none_or(|&last| Some(last) < last_function)
        {
            self.headless.push(self.next + 1);
        }
        self.strays.push(self.next + 1);
    }

    /// Takes everything up to the closing brace. Braces do not nest in CLIF.
    fn plain_function(&mut self) {
        let (first, start) = (self.next, self.offset(self.lines[self.next]));
        let mut last_code = first;
        while let Some(&line) = self.lines.get(self.next) {
            if self.next > first && log::header(code(line)).is_some() {
                break;
            }
            if let Some(brace) = find_unquoted(code(line), b'}') {
                let text = &self.source.text[start..=self.offset(line) + brace];
                self.lines[self.next] = &line[brace + 1..];
                return self.add(first, Ok(text.into()), false, false);
            }
            if !code(line).trim().is_empty() {
                last_code = self.next;
            }
            self.next += 1;
        }
        self.add(first, Err(last_code + 1), false, false);
    }

    fn logged_function(&mut self, line: &'a str, start: usize) {
        let first = self.next;
        self.next += 1;
        if !line.trim_end().ends_with('{') {
            return self.escaped_functions(first, line);
        }
        self.label = log::label(&line[..start]);
        let text = log::unprefixed(&self.lines[first..], start);
        // The lines that were left out are others', and may begin their functions.
        for (own, line) in
            (text.iter().flat_map(|text| text.lines().skip(1))).zip(&mut self.lines[first + 1..])
        {
            if !own.is_empty() {
                *line = "";
            }
        }
        self.add(first, text.map(Cow::Owned).ok_or(first + 1), false, true);
    }

    /// A line may hold many records, as a JSON array does.
    fn escaped_functions(&mut self, index: usize, mut rest: &'a str) {
        let mut next = log::header(rest);
        while let Some(start) = next {
            self.label = log::label(&rest[..start]);
            rest = &rest[start..];
            next = log::header(&rest[1..]).map(|start| start + 1);
            let mut text = log::unescaped(&rest[..next.unwrap_or(rest.len())]);
            let end = text.rfind('}').inspect(|brace| text.truncate(brace + 1));
            self.add(index, end.map(|_| text.into()).ok_or(index + 1), true, true);
        }
    }

    /// A header after a function starts afresh, so that files can be joined.
    fn add(
        &mut self,
        index: usize,
        text: Result<Cow<'a, str>, usize>,
        is_one_line: bool,
        is_logged: bool,
    ) {
        if self.headers.is_empty() || !self.header.is_empty() {
            self.headers.push(std::mem::take(&mut self.header));
        }
        self.found.push(Found {
            line: index + 1,
            text,
            is_one_line,
            label: self.label.take(),
            is_logged,
            header: self.headers.len() - 1,
        });
    }

    fn offset(&self, part: &str) -> usize {
        part.as_ptr().addr() - self.source.text.as_ptr().addr()
    }

    fn finish(mut self, choices: &Choices) -> Vec<Result<Unit<'a>>> {
        let file = self.source.name.as_str();
        let is_definition = |found: &Found| found.is_logged && found.label.is_some();
        // A log of more levels shows each function again, as the passes leave it.
        if self.found.iter().any(is_definition) {
            if let Some(line) = self
                .headless
                .first()
                .filter(|&&line| line < self.found[0].line)
            {
                let message =
                    format!("{file}:{line}: skipped a function whose beginning is missing");
                output::complain("warning", message);
            }
            self.found.retain(is_definition);
            self.headless.clear();
        }
        let headless = self.headless.iter().map(|line| {
            Err(anyhow!("{file}:{line}: this block is in no function: the `function` line is missing or damaged"))
        });
        let mut units: Vec<_> = headless.collect();
        if self.found.is_empty() {
            units.push(Err(self.why_empty(choices)));
            return units;
        }
        let is_log = self.found.iter().any(|found| found.is_logged);
        if let (Some(first), false, true) = (self.strays.first(), is_log, units.is_empty()) {
            let count = self.strays.len();
            let message =
                format!("{file}:{first}: skipped what is not CLIF, on {count} line(s) in all");
            output::complain("warning", message);
        }
        let has_other_lines = is_log || !self.strays.is_empty();
        let mut machines = Vec::new();
        for header in &self.headers {
            let machine = self.machine(header, choices, has_other_lines);
            machines.push(
                machine
                    .map(Arc::new)
                    .map_err(|error| units.push(Err(error))),
            );
        }
        for found in self.found {
            let Ok(machine) = &machines[found.header] else {
                continue;
            };
            let cut = |line| anyhow!("{file}:{line}: the function is cut short or damaged");
            units.push(found.text.map_err(cut).map(|text| Unit {
                file,
                line: found.line,
                text,
                is_one_line: found.is_one_line,
                label: found.label,
                ordinal: units.len() as u32,
                machine: machine.clone(),
            }));
        }
        units
    }

    /// Among other lines, one that merely begins like a directive is no error.
    fn machine(
        &self,
        directives: &[Directive],
        choices: &Choices,
        is_lenient: bool,
    ) -> Result<Machine> {
        let place = |line: usize| format!("{}:{line}", self.source.name);
        let mut header = Header::new()?;
        for &(line, keyword, rest) in directives {
            let is_prose = is_lenient && !Header::is_plausible(keyword, rest);
            if !is_prose {
                header.read(keyword, rest).with_context(|| place(line))?;
            }
        }
        let last = directives.last().map_or(1, |&(line, ..)| line);
        header.finish(choices).with_context(|| place(last))
    }

    fn why_empty(&self, choices: &Choices) -> Error {
        let file = &self.source.name;
        match self.strays.first() {
            Some(line) => anyhow!(
                "{file}:{line}: expected `function`; no line begins a CLIF function \
                 (a JIT logs them with RUST_LOG=cranelift_jit=info)"
            ),
            None => (self.machine(&self.header, choices, false).err())
                .unwrap_or_else(|| anyhow!("{file}: there is no function")),
        }
    }
}
