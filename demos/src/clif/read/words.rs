//! The little of CLIF's syntax that is needed before it is parsed.

/// The words of `line` outside comments and strings, with their offsets. A `%name` is one word.
pub fn words(line: &str) -> impl Iterator<Item = (usize, &str)> {
    let (code, mut at) = (code(line), 0);
    std::iter::from_fn(move || {
        loop {
            at += code[at..].find(|letter| is_word(letter) || matches!(letter, '%' | '"'))?;
            let (start, rest) = (at, &code[at + 1..]);
            if code[at..].starts_with('"') {
                at += rest.find('"')? + 2;
                continue;
            }
            at += 1 + rest.find(|letter| !is_word(letter)).unwrap_or(rest.len());
            return Some((start, &code[start..at]));
        }
    })
}

pub fn is_word(letter: char) -> bool {
    letter.is_ascii_alphanumeric() || letter == '_'
}

/// `line` without its comment.
pub fn code(line: &str) -> &str {
    &line[..find_unquoted(line, b';').unwrap_or(line.len())]
}

pub fn find_unquoted(line: &str, wanted: u8) -> Option<usize> {
    let mut is_quoted = false;
    line.bytes().position(|byte| {
        is_quoted ^= byte == b'"';
        byte == wanted && !is_quoted
    })
}

/// The 7 of `v7`, if `kind` is `v`.
pub fn number(word: &str, kind: &str) -> Option<u32> {
    word.strip_prefix(kind)?.parse().ok()
}

/// `line` without its comment, and without the debug tags and source location in front.
pub fn instruction(line: &str) -> &str {
    let mut rest = code(line).trim();
    for (opening, closing) in [('<', '>'), ('@', ' '), ('<', '>')] {
        if rest.starts_with(opening)
            && let Some((_, after)) = rest.split_once([closing, '\t'])
        {
            rest = after.trim_start();
        }
    }
    rest
}

/// Where `function u0:1(` or `function %name(` begins in `line`.
pub fn function_start(line: &str) -> Option<usize> {
    let begins = |rest: &str| {
        let name = rest.trim_start();
        let Some((name, _)) = name.split_once('(').filter(|_| name.len() < rest.len()) else {
            return false;
        };
        let numbered = name.trim_end().split_once(':');
        name.starts_with('%')
            || numbered.is_some_and(|(a, b)| number(a, "u").and(number(b, "")).is_some())
    };
    let mut found = line.match_indices("function");
    found.find_map(|(at, word)| begins(&line[at + word.len()..]).then_some(at))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strings_and_comments_hold_no_words() {
        let found = Vec::from_iter(words("region0 = 7 \"é; v1\" %f.g ; v2").map(|(_, word)| word));
        assert_eq!(found, ["region0", "7", "%f", "g"]);
    }

    #[test]
    fn only_a_name_and_a_parenthesis_begin_a_function() {
        assert_eq!(function_start("function f: function u0:1() {"), Some(12));
        assert_eq!(function_start("defining function funcid0 with bytes"), None);
        assert_eq!(function_start("function main() failed"), None);
    }
}
