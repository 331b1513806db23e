//! Takes a function out of a log record.

use super::words::{function_start, words};

const LEVELS: [&str; 5] = ["TRACE", "DEBUG", "INFO", "WARN", "ERROR"];

/// How JSON and syslog write a line end inside a record.
const ESCAPED_LINE_ENDS: [&str; 3] = ["\\r\\n", "\\n", "#012"];

/// Where a function begins in a line of a log. Prose that merely names one has no brace.
pub fn header(line: &str) -> Option<usize> {
    let start = function_start(line)?;
    let (_, after) = line[start..].split_once('{')?;
    let is_escaped = ESCAPED_LINE_ENDS.iter().any(|end| after.starts_with(end));
    (is_escaped || after.trim().is_empty()).then_some(start)
}

/// The `funcid7` of `defining function funcid7: `, as `cranelift-jit` and `cranelift-object` log.
pub fn label(prefix: &str) -> Option<&str> {
    let (_, label) = prefix.rsplit_once("defining function ")?;
    label.trim_end().strip_suffix(':')
}

/// The label of such a record, whatever has become of the function after it.
pub fn label_in(line: &str) -> Option<&str> {
    label(&line[..=line.find(": function ")?])
}

/// The function of a record that has all of it on one line, which begins with `rest`.
pub fn unescaped(rest: &str) -> Option<String> {
    if rest.trim_end().ends_with('{') {
        return None;
    }
    let quoted = format!("\"{rest}\"");
    let mut strings = serde_json::Deserializer::from_str(&quoted).into_iter::<String>();
    Some(match strings.next() {
        Some(Ok(text)) if !rest.contains("{#012") => text,
        _ => (ESCAPED_LINE_ENDS.iter()).fold(rest.to_owned(), |text, end| text.replace(end, "\n")),
    })
}

/// The function that begins at `start` in the first line, with a line for each of the log's.
/// There is none if it is cut short.
///
/// A prefix on every line shows on the last, where nothing else stands before the brace.
pub fn unprefixed(lines: &[&str], start: usize) -> Option<String> {
    let (first, rest) = lines.split_first()?;
    let is_own = |line: &str| header(line).is_none();
    // Another process may begin a function of its own before this one ends.
    let own_prefix = first.split_whitespace().next().filter(|_| start > 0);
    let is_foreign = |line: &str| own_prefix.is_some_and(|own| strip_like(line, own).is_none());
    let candidates = rest
        .iter()
        .take_while(|line| is_own(line) || is_foreign(line));
    let (last, prefix) = candidates.enumerate().find_map(|(index, line)| {
        let line = line.trim();
        let prefix = if line.starts_with('}') {
            ""
        } else {
            line.strip_suffix('}')?
        };
        strip_like(&first[..start], prefix).map(|_| (index, prefix))
    })?;
    let mut text = format!("{}\n", &first[start..]);
    for line in &rest[..last] {
        text += strip_like(line, prefix)
            .filter(|line| !is_record(line))
            .unwrap_or_default();
        text.push('\n');
    }
    Some(text + "}")
}

/// What another thread logged in the middle of the function.
fn is_record(line: &str) -> bool {
    words(line).any(|(_, word)| LEVELS.contains(&word))
}

/// `line` without a beginning that is like `prefix` but for its numbers, such as the time.
fn strip_like<'a>(mut line: &'a str, prefix: &str) -> Option<&'a str> {
    let is_digit = |letter: char| letter.is_ascii_digit();
    let mut prefix = prefix.trim_start();
    while let Some(letter) = prefix.chars().next() {
        line = line.trim_start();
        if is_digit(letter) {
            line = line.strip_prefix(is_digit)?.trim_start_matches(is_digit);
            prefix = prefix.trim_start_matches(is_digit).trim_start();
        } else {
            line = line.strip_prefix(letter)?;
            prefix = prefix[letter.len_utf8()..].trim_start();
        }
    }
    Some(line)
}
