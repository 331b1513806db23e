//! Takes a function out of a log record.

use super::words::{code, function_start, instruction, number, words};
use cranelift_codegen::ir::Opcode;
use std::collections::HashMap;

const LEVELS: [&str; 5] = ["TRACE", "DEBUG", "INFO", "WARN", "ERROR"];

const DEFINITION: &str = "defining function ";

/// The fields in which Docker and `journalctl -o json` keep one line of a program's output.
const WRAPPERS: [&str; 2] = ["log", "MESSAGE"];

/// After this many lines of others, a writer's name is taken to be one that changes, such as a time.
const LONGEST_SILENCE: usize = 2000;

/// How JSON and syslog write a line end inside a record.
const ESCAPED_LINE_ENDS: [&str; 3] = ["\\r\\n", "\\n", "#012"];

/// The line that a collector has put into an object of its own.
pub fn unwrapped(line: &str) -> Option<String> {
    let fields: HashMap<String, serde_json::Value> = serde_json::from_str(line).ok()?;
    let field = |key: &str| fields.get(key)?.as_str();
    let text = WRAPPERS.into_iter().find_map(field)?.trim_end();
    let is_elsewhere = header(line).is_some() && header(text).is_none();
    let writer = field("_PID").map(|pid| format!("pid{pid}: "));
    (!is_elsewhere && !text.contains('\n')).then(|| writer.unwrap_or_default() + text)
}

/// Where a function begins in a line of a log. Prose that merely names one has no brace.
pub fn header(line: &str) -> Option<usize> {
    let mut from = 0;
    line.match_indices('{').find_map(|(brace, _)| {
        let (before, after) = (std::mem::replace(&mut from, brace), &line[brace + 1..]);
        let is_escaped = ESCAPED_LINE_ENDS.iter().any(|end| after.starts_with(end));
        if !is_escaped && !after.trim().is_empty() {
            return None;
        }
        let next = |from: usize| Some(from + function_start(&line[from..brace])?);
        std::iter::successors(next(before), |start| next(start + 1)).last()
    })
}

/// The `funcid7` of `defining function funcid7: `, as `cranelift-jit` and `cranelift-object` log.
pub fn label(prefix: &str) -> Option<&str> {
    let (_, label) = prefix.rsplit_once(DEFINITION)?;
    label.trim_end().strip_suffix(':')
}

/// The label of such a record, whatever has become of the function after it.
pub fn label_in(line: &str) -> Option<&str> {
    label(&line[..=line.find(": function ")?])
}

/// The function of a record that has all of it on one line, which begins with `rest`.
pub fn unescaped(rest: &str) -> String {
    let quoted = format!("\"{rest}\"");
    let mut strings = serde_json::Deserializer::from_str(&quoted).into_iter::<String>();
    match strings.next() {
        Some(Ok(text)) if !rest.contains("{#012") => text,
        _ => (ESCAPED_LINE_ENDS.iter()).fold(rest.to_owned(), |text, end| text.replace(end, "\n")),
    }
}

/// The function that begins at `start` in the first line, with a line for each of the log's.
/// There is none if it is cut short.
///
/// A prefix on every line shows on the last, where nothing else stands before the brace.
pub fn unprefixed(lines: &[&str], start: usize) -> Option<String> {
    let likenesses = [Likeness::SameNames, Likeness::SameShape];
    let ending = |likeness| Some((last_line(lines, start, likeness)?, likeness));
    let ((last, prefix), likeness) = likenesses.into_iter().find_map(ending)?;
    let body = Vec::from_iter((lines[1..=last].iter()).map(|line| likeness.strip(line, prefix)));
    let indentation = |line: &str| line.len() - line.trim_start().len();
    let margin = body[last - 1].map_or(0, indentation);
    let is_indented = body.iter().flatten().any(|line| indentation(line) > margin);
    // Cranelift indents its instructions, and a program's own output comes at the margin.
    let is_output = |line: &str| is_indented && indentation(line) <= margin && !may_be_clif(line);
    let mut text = format!("{}\n", &lines[0][start..]);
    for line in &body[..last - 1] {
        text += line
            .filter(|line| !is_record(line) && !is_output(line))
            .unwrap_or_default();
        text.push('\n');
    }
    Some(text + "}")
}

/// The index of the line that closes the function, and its prefix.
fn last_line<'a>(lines: &[&'a str], start: usize, likeness: Likeness) -> Option<(usize, &'a str)> {
    let first = &lines[0][..start];
    let own = match likeness {
        Likeness::SameNames => first.split(DEFINITION).next(),
        Likeness::SameShape => first.split_whitespace().next(),
    };
    let (mut silence, mut open) = (0, 0_usize);
    for (index, line) in lines.iter().enumerate().skip(1) {
        let is_foreign = own.is_some_and(|own| likeness.strip(line, own).is_none());
        silence = if is_foreign { silence + 1 } else { 0 };
        if likeness == Likeness::SameNames && silence > LONGEST_SILENCE {
            return None;
        }
        // Another process may begin a function of its own before this one ends.
        if header(line).is_some() {
            open = is_foreign.then_some(open + 1)?;
        }
        let line = line.trim();
        let bare = line.starts_with('}').then_some("");
        match bare.or_else(|| line.strip_suffix('}')) {
            Some("") if open > 0 => return None,
            Some(prefix) if likeness.strip(first, prefix).is_some() => {
                return Some((index, prefix));
            }
            Some(_) => open = open.saturating_sub(1),
            None => {}
        }
    }
    None
}

/// Source locations and blocks stand at the margin too, and an opcode may be another version's.
fn may_be_clif(line: &str) -> bool {
    let is_entity = |word| {
        ["v", "block"]
            .iter()
            .any(|kind| number(word, kind).is_some())
    };
    let first = words(line).next();
    instruction(line) != code(line).trim()
        || first.is_none_or(|(_, word)| word.parse::<Opcode>().is_ok())
        || words(line).any(|(_, word)| is_entity(word))
}

/// What another thread logged in the middle of the function.
fn is_record(line: &str) -> bool {
    words(line).any(|(_, word)| LEVELS.contains(&word))
}

/// How two prefixes of one writer may differ.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Likeness {
    /// Only in numbers that are no part of a name, so that `jit[7]` is not `jit[8]`.
    SameNames,
    /// In any number, as in `time=7`.
    SameShape,
}

impl Likeness {
    /// `line` without a beginning that is like `prefix`.
    fn strip<'a>(self, mut line: &'a str, prefix: &str) -> Option<&'a str> {
        let is_digit = |letter: char| letter.is_ascii_digit();
        for mut word in prefix.split_whitespace() {
            let is_name = word
                .chars()
                .find(|letter| letter.is_alphanumeric())
                .is_some_and(char::is_alphabetic);
            let is_exact = self == Self::SameNames && is_name;
            while let Some(letter) = word.chars().next() {
                line = line.trim_start();
                if is_digit(letter) && !is_exact {
                    line = line.strip_prefix(is_digit)?.trim_start_matches(is_digit);
                    word = word.trim_start_matches(is_digit);
                } else {
                    line = line.strip_prefix(letter)?;
                    word = &word[letter.len_utf8()..];
                }
            }
            if is_exact && line.starts_with(is_digit) {
                return None;
            }
        }
        Some(line)
    }
}
