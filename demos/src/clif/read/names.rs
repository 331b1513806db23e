//! Keeps the names that Cranelift prints but its reader loses or refuses.

use super::words::{code, is_word, number, words};
use cranelift_codegen::ir::{ExternalName, Function, GlobalValueData, UserFuncName};
use std::borrow::Cow;

/// Stands for a `%name` with other characters than the reader takes, such as `%vec::push`.
const STAND_IN: &str = "%lospre_name_";

/// The names behind the stand-ins, by number.
#[derive(Default)]
pub struct Names(Vec<String>);

impl Names {
    /// `userextname0` is an index into a table that a dump leaves out, and the reader takes it for
    /// the first callee. So it becomes `uN:0`, where N is far from any namespace in use and differs
    /// for each function of a file, as the tables do.
    pub fn protect(text: &str, ordinal: u32) -> (Cow<'_, str>, Self) {
        let mut names = Self::default();
        let has_odd_name = || text.lines().any(|line| odd_name(line).is_some());
        if !text.contains("userextname") && !has_odd_name() {
            return (text.into(), names);
        }
        let lines = text.split('\n').map(|line| {
            let index = |(at, word)| Some((at, word, number(word, "userextname")?));
            let (at, old, new) = if let Some((at, name)) = odd_name(line) {
                (at, name, names.stand_in(name))
            } else if let Some((at, word, index)) = words(line).find_map(index) {
                (at, word, format!("u{}:{index}", u32::MAX - ordinal))
            } else {
                return line.to_owned();
            };
            [&line[..at], &new, &line[at + old.len()..]].concat()
        });
        (Vec::from_iter(lines).join("\n").into(), names)
    }

    fn stand_in(&mut self, name: &str) -> String {
        self.0.push(name[1..].to_owned());
        format!("{STAND_IN}{}", self.0.len() - 1)
    }

    pub fn restore(&self, func: &mut Function) {
        if self.0.is_empty() {
            return;
        }
        let original = |name: String| self.0.get(number(&name, STAND_IN)? as usize);
        if let Some(name) = original(func.name.to_string()) {
            func.name = UserFuncName::testcase(name);
        }
        let stencil = &mut func.stencil;
        let callees = stencil
            .dfg
            .ext_funcs
            .values_mut()
            .map(|callee| &mut callee.name);
        let symbols = stencil
            .global_values
            .values_mut()
            .filter_map(|global| match global {
                GlobalValueData::Symbol { name, .. } => Some(name),
                _ => None,
            });
        for name in callees.chain(symbols) {
            if let Some(original) = original(name.display(None).to_string()) {
                *name = ExternalName::testcase(original);
            }
        }
    }
}

/// The line's `%name` and its offset, if the reader would stop in the middle of it.
fn odd_name(line: &str) -> Option<(usize, &str)> {
    line.find('%')?;
    let (at, _) = words(line).find(|(_, word)| word.starts_with('%'))?;
    let rest = &code(line)[at..];
    let name = rest
        .split(|letter: char| letter == '(' || letter.is_whitespace())
        .next()?;
    // A symbol may have an offset.
    let is_offset = |tail: &str| tail.starts_with(|letter: char| letter.is_ascii_digit());
    let name = match name.rsplit_once(['+', '-']) {
        Some((head, tail)) if is_offset(tail) && line.contains("symbol") => head,
        _ => name,
    };
    (!name[1..].chars().all(is_word)).then_some((at, name))
}
